# @package _global_
# The estimators against the CRLB at size 16. The paper's SNR is 12 dB above the one on this axis.
system: {N: 16, M: 16, K: 16, L: 16}
evaluation:
  values: [-2, 3, 8, 14, 20, 30]
  panels: [{phases: dft}, {phases: binary}]
  methods: [unfolded, uamp, als, als-plain, vamp, ls, krf]
  max_trials: 100
