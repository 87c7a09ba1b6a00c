title: "Recall of random patterns, by rule and load"
function: experiments.recall.random
full:
  neurons: 256
  loads: [0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 0.8, 1.2, 1.5]
  flipped: [0, 0.05, 0.2]
  runs: 10
  seed: 0
quick: {loads: [0.6, 1.5], runs: 1}
