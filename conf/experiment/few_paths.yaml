# @package _global_
# Eight plane waves to the base station and one to each user, against the bound of that model.
defaults:
  - override /channel: few_paths

system: {N: 128, M: 128, K: 4, snr_db: 37, surface: [1, 128], antennas: [1, 128]}
evaluation:
  sweep: L
  values: [8, 24]
  methods: [surface, omp]
  min_trials: 20
  max_trials: 20
