# Swing a pendulum up and hold it, with a continuous torque.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.AgentLearner
  init_args:
    env: Pendulum-v1
    steps: 300000
    stop_at: -250
    discount: 0.95
    trace_decay: 0.7
    rate: 0.0005
    critic_rate: 0.001
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 5}
