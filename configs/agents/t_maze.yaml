# Remember a cue for ten steps. With recurrent: false, the return stays at 0.5.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.AgentLearner
  init_args:
    env: torch_hebb/TMaze-v0
    steps: 20000
    stop_at: 0.95
    recurrent: true
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 5}
