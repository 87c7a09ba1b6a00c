# Needs MNIST, under $TORCH_HEBB_DATA or by download.
title: "Recall of MNIST digits"
function: experiments.recall.digits
full: {count: 200, flipped: 0.1, runs: 5, seed: 0}
quick: {count: 20, runs: 1}
