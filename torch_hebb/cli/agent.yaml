# What `torch-hebb train --env ID` runs: an agent with the defaults that suit the environment.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.AgentLearner
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 5}
