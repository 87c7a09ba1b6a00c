# Land a spacecraft. It needs Box2D: pip install "gymnasium[box2d]".
seed_everything: 0
model:
  class_path: torch_hebb.lightning.AgentLearner
  init_args:
    env: LunarLander-v3
    steps: 1000000
    stop_at: 200
    discount: 0.997  # with a shorter horizon, hovering seems as good as landing
    trace_decay: 0.9
    exploration: 0.003  # the lander must cut its engines to come to rest
trainer:
  max_epochs: -1  # the learner stops the Trainer
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 5}
