# @package _global_
# Whether more layers ever hurt the beamspace network.
defaults:
  - override /channel: geometric

system: {N: 64, M: 16, K: 8}
evaluation:
  sweep: depth
  values: [4, 6, 8, 10, 14, 24]
  panels: [{L: 16, snr_db: 0}, {L: 32, snr_db: 0}, {L: 32, snr_db: 20}]
  methods: [beamspace]
  crlb: false
  min_trials: 30
  max_trials: 30
