# A diluted attractor memory learns 64 random patterns, one learning cycle an epoch. In TensorBoard,
# the histogram stability/layer/all narrows onto the margin, 1.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.MemoryLearner
  init_args:
    network:
      class_path: torch_hebb.DilutedRecurrent
      init_args:
        num_neurons: 512
        dilution: 0.5
        activation: {class_path: torch_hebb.Sign}
        hebbian:
          class_path: torch_hebb.rules.EnergySaving
          init_args: {rate: 0.3, margin: 1.0}
    flipped: 0.1
data:
  # For your own patterns: torch_hebb.lightning.PatternFile, with a path.
  class_path: torch_hebb.lightning.RandomPatterns
  init_args:
    count: 64
    neurons: 512
    batch_size: 64
trainer:
  max_epochs: 30
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
      init_args: {every: 1}
