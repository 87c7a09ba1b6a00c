# Needs MNIST, under $TORCH_HEBB_DATA or by download.
title: "MNIST from reward under Dale's law"
function: experiments.wiring.dale
full:
  training: {width: 400, epochs: 5, images: 60000, batch_size: 128, scale: 1.0}
  excitatory: 0.8
  runs: 1
  seed: 0
quick:
  training: {width: 50, epochs: 1, images: 5000, batch_size: 128, scale: 1.0}
