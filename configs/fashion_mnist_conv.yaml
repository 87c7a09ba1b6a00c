# Fashion-MNIST from right or wrong alone, by convolutions that all learn. See docs/images.md.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      retina: torch_hebb.CenterSurround
      conv1:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 1
          out_channels: 24
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      pool1: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      norm1:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 24, affine: false}
      relu1: torch.nn.ReLU
      conv2:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 24
          out_channels: 64
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      pool2: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      norm2:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 64, affine: false}
      relu2: torch.nn.ReLU
      maps: torch.nn.Flatten
      dropout: {class_path: torch.nn.Dropout, init_args: {p: 0.15}}
      hidden:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 3136, out_features: 128, activation: torch.nn.ReLU}
    credit: torch_hebb.Feedback
data:
  class_path: torch_hebb.lightning.FashionMNIST
  init_args:
    batch_size: 64
trainer:
  max_epochs: 8
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
