title: "Learning in a layered net, figure 5: performance against the hidden activity"
function: experiments.bedaux.learning.hidden_activity
full:
  network:
    sizes: [10, 2000, 10]
    active_inputs: 2
    activity: 0.2  # of the output layer
    reward_rate: 0.2
    punishment_rate: 0.1
    noise: 0.1
  activities: [0.005, 0.01, 0.02, 0.03, 0.04, 0.06, 0.1, 0.15, 0.2]
  pairs: 10
  runs: 100
  cap: 100  # times the a priori trials
  seed: 0
quick: {activities: [0.005, 0.04, 0.2], runs: 8, cap: 30}
