# @package _global_
# What `surface` gains or costs on each synthetic channel model.
system: {N: 64, M: 16, K: 8, snr_db: 10}
evaluation:
  sweep: L
  values: [16, 32, 64]
  panels:
    - {channel: {kind: rayleigh}}
    - {channel: {kind: correlated}}
    - {channel: {kind: rician}}
    - {channel: {kind: geometric}}
  methods: [surface, unfolded]
  crlb: false
  min_trials: 30
  max_trials: 30
