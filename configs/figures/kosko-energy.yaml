title: "The trace theorem"
function: experiments.kosko.energy.energy
full: {nodes: 5, steps: 400, dt: 0.05, rate: 0.003, seed: 0}
quick: {steps: 100}
