title: "Are edges submartingales?"
function: experiments.kosko.submartingale.submartingale
full: {runs: 2000, steps: 100, dt: 0.1, volatility: 0.1, levels: [0, 1], seed: 0}
quick: {runs: 100}
