# @package _global_
# The ray-traced table of docs/channels.md. Give the data's folder as channel.path.
defaults:
  - override /channel: ray_traced

system: {N: 64, M: 16, K: 8}
evaluation:
  sweep: case
  methods: [surface, unfolded, uamp, als, oracle]
  crlb: false
  min_trials: 40
  max_trials: 40
  values:
    - {L: 64, phases: dft, snr_db: 10}
    - {L: 32, snr_db: 10}
    - {L: 32, snr_db: 20}
    - {L: 16, snr_db: 10}
    - {L: 16, snr_db: 20}
