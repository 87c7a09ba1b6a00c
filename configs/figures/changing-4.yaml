title: "Ever changing synapses, figure 4: recall while learning"
function: experiments.changing.rates.retrieval
full:
  neurons: 512
  clusters: 16
  activity: 0.2
  dilution: 0.2
  noise: 0.05
  learning: 300
  rates: [3, 2, 1.5, 1]
  networks: 10
  seed: 0
quick: {rates: [3, 1], networks: 1}
