# @package _global_
# NMSE of H and G against SNR at size 64. The paper's SNR is 18.1 dB above the one on this axis.
system: {N: 64, M: 64, K: 64, L: 64}
evaluation:
  values: [-12, -8, 2, 10, 20]
  panels: [{phases: dft}, {phases: binary}]
  methods: [unfolded, uamp, als, als-plain, vamp, ls, krf]
  max_trials: 20
