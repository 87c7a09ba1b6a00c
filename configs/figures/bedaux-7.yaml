title: "Learning in a layered net, figure 7: with thresholds, dilution raises the performance"
function: experiments.bedaux.learning.dilution
full:
  network:
    sizes: [10, 2000, 10]
    active_inputs: 2
    activity: [0.025, 0.2]
    threshold: 1
    reward_rate: 0.2
    punishment_rate: 0.1
    noise: 0.1
  dilutions: [0, 0.5, 0.9]
  pairs: [1, 2, 3, 4, 5, 7]
  compared_at: 3  # pairs
  runs: 50
  cap: 300  # times the a priori trials
  seed: 0
quick: {pairs: [1, 3], runs: 12}
