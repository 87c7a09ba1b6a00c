title: "Derivation of Hebb's rule, figure 2.1: storing one pattern"
function: experiments.derivation.one_pattern.performance
full:
  neurons: 512
  activity: 0.2
  dilutions: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  patterns: 100
  seed: 0
quick: {dilutions: [0, 0.5, 0.9], patterns: 2}
