# @package _global_
# What training buys the path network at equal depth, and whether more layers ever hurt.
defaults:
  - override /channel: multipath

system: {N: 144, M: 16, K: 4}
evaluation:
  sweep: depth
  values: [3, 6, 10, 20]
  panels:
    - {L: 24, snr_db: 0}
    - {L: 24, snr_db: 20}
    - {L: 12, F: 16, snr_db: 0}
    - {L: 12, F: 16, snr_db: 20}
  methods: [paths, paths-untrained]
  crlb: false
  min_trials: 12
  max_trials: 12
