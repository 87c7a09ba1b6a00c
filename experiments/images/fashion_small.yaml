# Three small convolutions and a dense layer, on which every credit scheme is quick to compare.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      retina: torch_hebb.CenterSurround
      conv1:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          {in_channels: 1, out_channels: 8, kernel_size: 4, stride: 2, activation: torch.nn.ReLU}
      conv2:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          {in_channels: 8, out_channels: 16, kernel_size: 3, stride: 2, activation: torch.nn.Identity}
      norm2:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 16, affine: false}
      relu2: torch.nn.ReLU
      conv3:
        class_path: torch_hebb.DilutedConv2d
        init_args: {in_channels: 16, out_channels: 32, kernel_size: 3, activation: torch.nn.Identity}
      norm3:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 32, affine: false}
      relu3: torch.nn.ReLU
      maps: torch.nn.Flatten
      hidden:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 512, out_features: 64, activation: torch.nn.ReLU}
    credit: torch_hebb.Feedback
data:
  class_path: torch_hebb.lightning.FashionMNIST
  init_args:
    batch_size: 64
trainer:
  max_epochs: 1
  callbacks: []
