# Fashion-MNIST from right or wrong alone. docs/images.md explains each part.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      # Filters compete for each patch, and learn with no reward.
      conv:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 1
          out_channels: 256
          kernel_size: 5
          padding: 2
          patch_transform:
            class_path: torch.nn.LayerNorm
            # A patch has 5 × 5 values. eps is the variance below which it counts as flat.
            init_args: {normalized_shape: 25, eps: 0.00004, elementwise_affine: false}
          activation: {class_path: torch_hebb.KWinners, init_args: {k: 6, above: 0.5}}
          hebbian:
            class_path: torch_hebb.rules.KrotovHopfield
            init_args: {rate: 0.12, repulsion: 0, conscience: 0.2, balanced: true}
          anti_hebbian: null
          active_inputs: 1
          reduction: mean
      # On 0/1 states, the maximum is an OR.
      pool: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 4}}
    # The filters learn for this share of an epoch. Then they freeze, and the output layer learns.
    stages: {pool: 0.03}
    hebbian:
      class_path: torch_hebb.rules.EnergySaving
      init_args: {rate: 0.4, rectify: true}
    anti_hebbian:
      class_path: torch_hebb.rules.AntiHebbian
      init_args: {rate: 0.3, activity: 0.0}
    update_size: 32
data:
  class_path: torch_hebb.lightning.FashionMNIST
  init_args:
    batch_size: 256
trainer:
  max_epochs: 10
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
