# Swing a two-link arm above a line, with the default settings.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.AgentLearner
  init_args:
    env: Acrobot-v1
    steps: 100000
    stop_at: -100
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 5}
