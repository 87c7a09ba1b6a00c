title: "Stariolo and Tsallis, figure 1: capacity by signal and noise"
function: experiments.stariolo.capacity.predicted
full:
  biases: [1, 0.6, 0.2, 0.05]
  points: 1000
  seed: 0
quick: {points: 100}
