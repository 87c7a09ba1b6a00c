# MNIST from right or wrong alone, by convolutions that all learn. See docs/images.md.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      conv1:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 1
          out_channels: 24
          kernel_size: 4
          stride: 2
          padding: 1
          activation: torch.nn.ReLU
      conv2:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 24
          out_channels: 48
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      pool2: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      norm2:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 48, affine: false}
      relu2: torch.nn.ReLU
      conv3:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 48
          out_channels: 64
          kernel_size: 3
          activation: torch.nn.Identity
      norm3:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 64, affine: false}
      relu3: torch.nn.ReLU
    credit: torch_hebb.Feedback
data:
  class_path: torch_hebb.lightning.MNIST
  init_args:
    batch_size: 64
    shift: 2
trainer:
  max_epochs: 8
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
