title: "Learning in a layered net, figure 3: thresholds correlate the outputs, and dilution frees them"
function: experiments.bedaux.activity.with_thresholds
full:
  network:
    sizes: [20, 2000, 10]
    active_inputs: 3
    activity: [0.05, 0.3]
    threshold: 1
    reward_rate: 0
    punishment_rate: 0.01
    noise: 0.1
  pairs: 1000
  active_outputs: 3
  dilutions: [0, 0.5, 0.8, 0.9, 0.95]
  wide_hidden: 20000
  steps: 100000
  runs: 5
  seed: 0
quick: {dilutions: [0, 0.5, 0.9], steps: 10000, runs: 2}
