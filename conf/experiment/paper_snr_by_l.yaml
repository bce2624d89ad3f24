# @package _global_
# NMSE against SNR for several L. The paper's SNR is 18.1 dB above the one on this axis.
system: {N: 64, M: 64, K: 64}
evaluation:
  values: [-8, 2, 10, 20]
  panels:
    - {phases: dft, L: 16}
    - {phases: dft, L: 32}
    - {phases: dft, L: 48}
    - {phases: binary, L: 16}
    - {phases: binary, L: 32}
    - {phases: binary, L: 48}
  methods: [unfolded, uamp, als, als-plain, vamp]
  max_trials: 20
