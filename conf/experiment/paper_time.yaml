# @package _global_
# Measured time of ten iterations against N, for the paper's table of complexity.
system: {M: 32, K: 32, L: 64}
evaluation:
  sweep: N
  values: [64, 128, 256, 512, 1024]
  methods: [unfolded, uamp, als, vamp]
  depth: 10
  timed: true
  crlb: false
  min_trials: 3
  max_trials: 3
