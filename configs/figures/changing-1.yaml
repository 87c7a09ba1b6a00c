title: "Ever changing synapses, figure 1: noisy patterns"
function: experiments.changing.streams.stabilities
full:
  neurons: 128
  clusters: 32
  activity: 0.2
  dilution: 0.2
  noise: 0.01
  steps: [32, 160, 320, 640]
  sets: 100
  seed: 0
quick: {sets: 2}
