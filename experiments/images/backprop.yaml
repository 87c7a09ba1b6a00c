model:
  class_path: experiments.images.backprop.Backprop
data:
  class_path: torch_hebb.lightning.MNIST
trainer:
  max_epochs: 10
