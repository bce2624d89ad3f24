# @package _global_
# NMSE and the noise estimate against the iteration, at L = 20 and size 32.
system: {N: 32, M: 32, K: 32, L: 20}
evaluation:
  sweep: depth
  values: [1, 2, 3, 4, 5, 6, 8, 10, 15, 20]
  panels: [{phases: dft}, {phases: binary}]
  methods: [unfolded, unfolded-paper, uamp, als, als-random]
  min_trials: 30
  max_trials: 30
