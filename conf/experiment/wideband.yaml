# @package _global_
# A 16 x 16 surface on 32 subcarriers, with a line of sight and a few clusters on each link.
defaults:
  - override /channel: multipath

channel: {clusters: [2, 5], rays: [1, 1]}
system: {N: 256, M: 16, K: 4, L: 16, F: 32}
evaluation:
  sweep: snr_db
  values: [0, 10, 20]
  methods: [surface, paths, paths-untrained, subcarriers, one-by-one, omp]
  timed: true
  min_trials: 16
  max_trials: 16
