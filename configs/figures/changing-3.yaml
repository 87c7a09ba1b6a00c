title: "Ever changing synapses, figure 3: storage in one step"
function: experiments.changing.rates.one_step
full:
  neurons: 512
  activity: 0.2
  dilution: 0.2
  earlier: 20
  rates: [0.5, 1, 1.5, 2, 3, 4, 5, 7, 9, 11, 13, 15]
  trials: 20
  seed: 0
quick: {rates: [1, 3, 11], trials: 2}
