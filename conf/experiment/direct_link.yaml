# @package _global_
# What a direct link 15 dB above the reflected signal costs.
system: {N: 64, M: 16, K: 8}
evaluation:
  sweep: L
  values: [24, 32, 64]
  panels: [{direct_db: null}, {direct_db: 15}]
  methods: [unfolded]
  min_trials: 50
  max_trials: 50
