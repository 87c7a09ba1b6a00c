title: "Learning in a layered net, figure 4: extremal and threshold dynamics, without and with reward"
function: experiments.bedaux.learning.dynamics
full:
  network:
    sizes: [10, 2000, 10]
    activity: 0.025  # of the hidden layer; the output's is that of the targets
    reward_rate: 0.02
    punishment_rate: 0.01
    noise: 0.1
  active: [1, 2, 3]
  pairs: [1, 2, 3, 5, 7, 10]
  compared_at: 5  # pairs
  hidden_winners: null  # as many as are active in a pattern
  runs: 50
  cap: 100  # times the a priori trials
  seed: 0
quick: {active: [1, 2], pairs: [1, 5], runs: 8, cap: 30}
