# @package _global_
# Measured time of five iterations against N, for the paper's table of complexity.
system: {M: 32, K: 32, L: 128}
evaluation:
  sweep: N
  values: [128, 256, 512, 1024, 1536]
  methods: [unfolded, uamp, als, vamp]
  depth: 5
  timed: true
  crlb: false
  min_trials: 2
  max_trials: 2
