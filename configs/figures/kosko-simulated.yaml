title: "Recovering a simulated graph"
function: experiments.kosko.recovery.simulated
full: {sizes: [5, 10, 20, 40], persistences: [0, 0.5, 0.9], runs: 5, steps: 1000, seed: 1000}
quick: {sizes: [5, 10], runs: 1}
