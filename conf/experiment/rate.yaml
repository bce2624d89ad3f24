# @package _global_
# The sum rate that phases chosen from each estimate reach on the true channel.
defaults:
  - override /channel: geometric

system: {N: 64, M: 16, K: 8, snr_db: 0}
evaluation:
  sweep: L
  values: [4, 8, 16, 32, 64]
  methods: [beamspace, unfolded, als]
  rate: {coherence: 2000}
  crlb: false
  min_trials: 30
  max_trials: 30
