# Ten input-output relations from right or wrong alone: the net of Bedaux and van Leeuwen's figure 5.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.TrialAndErrorLearner
  init_args:
    network:
      class_path: torch_hebb.LayeredNetwork
      init_args:
        sizes: [10, 2000, 10]
        active_inputs: 2
        activity: [0.04, 0.2]
        reward_rate: 0.2
        punishment_rate: 0.1
    steps_per_batch: 250
    max_steps: 100000
# For pairs of your own: torch_hebb.lightning.PairFiles, with the files `inputs` and `targets`.
data:
  class_path: torch_hebb.lightning.RandomPairs
  init_args:
    count: 10
    in_features: 10
    out_features: 10
    active_inputs: 2
    active_outputs: 2
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 1}
