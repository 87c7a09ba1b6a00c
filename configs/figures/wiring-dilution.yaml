# Needs MNIST, under $TORCH_HEBB_DATA or by download.
title: "MNIST from reward against dilution, with and without rewiring"
function: experiments.wiring.rewiring
full:
  training: {width: 400, epochs: 2, images: 60000, batch_size: 128, scale: 2.0}
  dilutions: [0, 0.9, 0.99, 0.997, 0.999]
  fraction: 0.3
  every: 40
  runs: 1
  seed: 0
quick:
  training: {width: 50, epochs: 1, images: 5000, batch_size: 128, scale: 2.0}
  dilutions: [0, 0.9]
  every: 5
