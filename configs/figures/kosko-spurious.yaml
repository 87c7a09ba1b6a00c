title: "Concurrent activation against concurrent change"
function: experiments.kosko.spurious.spurious
full: {runs: 200, steps: 500, dt: 0.1, rate: 0.005, seed: 0}
quick: {runs: 20, steps: 100}
