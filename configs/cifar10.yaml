# CIFAR-10 from right or wrong alone, with every layer learning. docs/images.md explains each part.
# For a folder of images, add: --data=torch_hebb.lightning.ImageFolder --data.root=DIR
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      retina: torch_hebb.CenterSurround
      conv1:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 3
          out_channels: 32
          kernel_size: 4
          stride: 2
          padding: 1
          activation: torch.nn.ReLU
      # Pooling comes before the norm and the activation, which then have a quarter of the work.
      conv2:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 32
          out_channels: 64
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      pool2: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      norm2:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 64, affine: false}
      relu2: torch.nn.ReLU
      conv3:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 64
          out_channels: 128
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      pool3: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 2}}
      norm3:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 128, affine: false}
      relu3: torch.nn.ReLU
      conv4:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 128
          out_channels: 128
          kernel_size: 3
          padding: 1
          activation: torch.nn.Identity
      norm4:
        class_path: torch.nn.GroupNorm
        init_args: {num_groups: 1, num_channels: 128, affine: false}
      relu4: torch.nn.ReLU
    credit:
      class_path: torch_hebb.Feedback
      init_args:
        rule:
          class_path: torch_hebb.rules.NormalizedThreeFactor
          init_args: {rate: 0.07, decay: 0.000167}  # five layers learn, so each takes 3/5
data:
  class_path: torch_hebb.lightning.CIFAR10
  init_args:
    batch_size: 64
    flip: true
    shift: 2
trainer:
  max_epochs: 16
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
