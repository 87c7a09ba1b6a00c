# MNIST from right or wrong alone, by three diluted layers that all learn. See docs/images.md.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      pixels: torch.nn.Flatten
      hidden1:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 784, out_features: 512, dilution: 0.5, activation: torch.nn.ReLU}
      hidden2:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 512, out_features: 512, dilution: 0.5, activation: torch.nn.ReLU}
    dilution: 0.5  # of the output layer
    credit: torch_hebb.Feedback
data:
  class_path: torch_hebb.lightning.MNIST
  init_args:
    batch_size: 128
    shift: 1
trainer:
  max_epochs: 12
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
