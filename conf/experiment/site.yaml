# @package _global_
# The table of ray-traced sites in docs/channels.md. Give a file of paths as channel.path.
defaults:
  - override /channel: site

system: {M: 16, K: 8}
evaluation:
  sweep: case
  methods: [surface, omp]
  crlb: false
  min_trials: 8
  max_trials: 8
  values:
    - {N: 64, L: 16, snr_db: 20}
    - {N: 256, L: 32, snr_db: 20}
    - {N: 1024, L: 64, snr_db: 20}
    - {N: 64, L: 8, F: 32, snr_db: 10}
    - {N: 256, L: 16, F: 32, snr_db: 10}
    - {N: 1024, L: 32, F: 32, snr_db: 10}
