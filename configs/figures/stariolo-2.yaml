title: "Stariolo and Tsallis, figure 2: simulated capacity"
function: experiments.stariolo.capacity.simulated
full:
  neurons: 400
  bias: 0.2
  gains: [100, 2.5]
  asymmetries: [-5, -3, -2, -1.5, -1.1, -0.9, -0.5, 0, 0.5, 1, 2, 3, 5]
  other_biases: [0, 0.6, 0.9]
  realisations: 40
  seed: 0
quick: {asymmetries: [-0.9, 1], other_biases: [0, 0.6], realisations: 3}
