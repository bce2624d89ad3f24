# @package _global_
# NMSE against SNR for several N. The paper's SNR is 10 log10(N) dB above the one on this axis.
system: {M: 32, K: 32, L: 32}
evaluation:
  values: [-1, 5, 10, 20]
  panels:
    - {phases: dft, N: 32}
    - {phases: dft, N: 64}
    - {phases: dft, N: 128}
    - {phases: binary, N: 32}
    - {phases: binary, N: 64}
    - {phases: binary, N: 128}
  methods: [unfolded, uamp, als, als-plain, vamp]
  max_trials: 20
