# @package _global_
# What curved wavefronts cost. Both panels draw the same paths.
system: {N: 1024, M: 16, K: 8, L: 64, carrier_hz: 3.5e9}
evaluation:
  values: [20]
  panels:
    - {channel: {kind: multipath, spherical: true}}
    - {channel: {kind: multipath, spherical: false}}
  methods: [surface]
  crlb: false
  min_trials: 10
  max_trials: 10
