title: "Learning in a layered net, figure 2: activity under punishment, without thresholds"
function: experiments.bedaux.activity.without_thresholds
full:
  network:
    sizes: [20, 2000, 10]
    active_inputs: 3
    activity: [0.05, 0.3]
    reward_rate: 0
    punishment_rate: 0.01
    noise: 0.1
  pairs: 1000
  active_outputs: 3
  runs: 5
  shown: 500  # steps
  seed: 0
quick: {pairs: 200, runs: 2}
