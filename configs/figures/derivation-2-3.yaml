title: "Derivation of Hebb's rule, figure 2.3: storing many patterns"
function: experiments.derivation.many_patterns.stabilities
full:
  neurons: 128
  patterns: 32
  activity: 0.2
  dilution: 0.6
  cycles: [1, 5, 10, 20]
  sets: 100
  seed: 0
quick: {sets: 2}
