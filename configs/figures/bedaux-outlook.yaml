title: "Learning in a layered net, the outlook: graded reward, a baseline and eligibility traces"
function: experiments.bedaux.outlook.options
full:
  wide:  # 4 of 40 outputs: one guess in 91,390 is right
    network: {sizes: [20, 200, 40], active_inputs: 3, winners: [10, 4], punishment_rate: 0.05}
    pairs: 1
    active_outputs: 4
    max_steps: 400000
  ratios: [0.1, 0.2, 0.32, 1, 10]
  noises: [0.1, 1]
  late:
    network:
      {sizes: [40, 200, 6], active_inputs: 2, winners: [10, 2], reward_rate: 0.2, punishment_rate: 0.1}
    pairs: 3
    active_outputs: 2
    max_steps: 600
  delays: [0, 1, 3]
  decay: 0.8
  runs: 20
  late_runs: 10
  seed: 2  # the tasks were chosen on seeds 0 and 1
quick: {ratios: [0.32, 10], delays: [0, 2], runs: 3, late_runs: 2}
