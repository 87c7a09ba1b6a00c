title: "Learning in a layered net, figure 6: performance against the ratio of reward to punishment"
function: experiments.bedaux.learning.reward_strength
full:
  network:
    sizes: [10, 2000, 10]
    active_inputs: 2
    activity: [0.025, 0.2]
    punishment_rate: 0.05
    noise: 0.1
  ratios: [1, 1.5, 2, 3, 4, 6, 8, 10]
  pairs: 10
  runs: 100
  cap: 100  # times the a priori trials
  seed: 0
quick: {ratios: [1, 2, 10], runs: 16}
