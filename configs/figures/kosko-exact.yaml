title: "The exact solution of an edge"
function: experiments.kosko.exact.exact
full: {duration: 10, time_steps: [0.1, 0.03125, 0.01, 0.003125, 0.001], seed: 0}
quick: {time_steps: [0.1, 0.025]}
