# Your own images from right or wrong alone. With a subfolder of DIR for each class:
#   torch-hebb train --config configs/image_folder.yaml --data.root DIR
seed_everything: 0
model:
  class_path: torch_hebb.lightning.ImageLearner
  init_args:
    features:
      conv:
        class_path: torch_hebb.DilutedConv2d
        init_args:
          in_channels: 3
          out_channels: 128
          kernel_size: 5
          padding: 2
          padding_mode: replicate  # zeros would draw an edge around every photograph
          patch_transform:
            class_path: torch.nn.LayerNorm
            # A patch has 3 × 5 × 5 values. eps is the variance below which it counts as flat.
            init_args: {normalized_shape: 75, eps: 0.0004, elementwise_affine: false}
          activation: {class_path: torch_hebb.KWinners, init_args: {k: 4, above: 0.5}}
          hebbian:
            class_path: torch_hebb.rules.KrotovHopfield
            init_args: {rate: 0.05, repulsion: 0, conscience: 0.2, balanced: true}
          anti_hebbian: null
          active_inputs: 1
          reduction: mean
      pool: {class_path: torch.nn.MaxPool2d, init_args: {kernel_size: 8, stride: 4}}
    stages: {pool: 0.5}
    update_size: 4
data:
  class_path: torch_hebb.lightning.ImageFolder
  init_args:
    root: images
    size: 32
    channels: 3
    batch_size: 64
trainer:
  max_epochs: 20
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
