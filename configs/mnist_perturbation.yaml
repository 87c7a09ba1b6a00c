# MNIST from right or wrong alone, with no feedback pathway. See docs/images.md.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      pixels: torch.nn.Flatten
      hidden:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 784, out_features: 256, dilution: 0.5, activation: torch.nn.ReLU}
    dilution: 0.5  # of the output layer
    credit:
      class_path: torch_hebb.Perturbation
      init_args:
        probes: 8
        rule:
          class_path: torch_hebb.rules.NormalizedThreeFactor
          init_args: {rate: 0.05}
data:
  class_path: torch_hebb.lightning.MNIST
  init_args:
    batch_size: 128
trainer:
  max_epochs: 15
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
