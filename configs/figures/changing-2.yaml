title: "Ever changing synapses, figure 2: a weight and its mean"
function: experiments.changing.streams.fluctuations
full:
  neurons: 128
  clusters: 32
  activity: 0.2
  dilution: 0.2
  noises: [0.01, 0.05]
  shown: 20000
  averaged: 40000
  seed: 0
quick: {shown: 2000, averaged: 2000}
