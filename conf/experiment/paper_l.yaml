# @package _global_
# NMSE against L, at 20 dB under both SNR conventions and with both choices of DFT rows.
system: {N: 64, M: 64, K: 64}
evaluation:
  sweep: L
  values: [12, 16, 24, 32, 64]
  panels:
    - {phases: dft, snr_convention: paper}
    - {phases: spread_dft, snr_convention: paper}
    - {phases: binary, snr_convention: paper}
    - {phases: dft, snr_convention: received}
    - {phases: spread_dft, snr_convention: received}
    - {phases: binary, snr_convention: received}
  methods: [unfolded, uamp, als, als-plain, vamp]
  max_trials: 20
