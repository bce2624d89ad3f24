# @package _global_
# How few configurations each method needs to stay near the bound.
evaluation:
  sweep: L
  values: [3, 4, 5, 6, 8, 10, 12, 16]
  panels: [{N: 32, M: 32, K: 32}, {N: 64, M: 64, K: 64}]
  methods: [unfolded, als, als-random, uamp]
  min_trials: 20
  max_trials: 20
