# The baseline of the competitive recipes: a small convolutional network, by backprop with labels.
model:
  class_path: experiments.images.backprop.Backprop
  init_args:
    features:
      conv1:
        class_path: torch.nn.Conv2d
        init_args: {in_channels: 1, out_channels: 16, kernel_size: 5}
      pool1: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      relu1: torch.nn.ReLU
      conv2:
        class_path: torch.nn.Conv2d
        init_args: {in_channels: 16, out_channels: 32, kernel_size: 3}
      pool2: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      relu2: torch.nn.ReLU
      maps: torch.nn.Flatten
      hidden: {class_path: torch.nn.Linear, init_args: {in_features: 800, out_features: 128}}
      relu3: torch.nn.ReLU
    rate: 0.005
data:
  class_path: torch_hebb.lightning.MNIST
trainer:
  max_epochs: 10
