# @package _global_
# What the subcarriers give each other under rich scattering, without `surface`.
defaults:
  - override /channel: tapped

system: {N: 32, M: 16, K: 8, L: 16, F: 32}
evaluation:
  values: [0, 10, 20]
  methods: [subcarriers, one-by-one]
  crlb: false
  min_trials: 5
  max_trials: 5
