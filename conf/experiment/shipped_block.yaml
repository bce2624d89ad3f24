# @package _global_
# Trains the default weights, for every size.
defaults:
  - override /model: block
  - override /data: mixture

threads: 1
trainer: {max_steps: 4000}
optimizer: {extra_layers: 4, settling_weight: 0.1, matrix_free_every: 8}
every: {validate: 250, figures: 1000}
data:
  validation_batches: 32
  mixture:
    N: [16, 128]
    M: [4, 64]
    K: [2, 64]
    pilot_share: [0.05, 1.2]
    snr_db: [-14, 42]
    phases: [dft, dft, spread_dft, binary, random]
    channels:
      - {kind: rayleigh}
      - {kind: rayleigh}
      - {kind: rayleigh}
      - {kind: rayleigh}
      - {kind: rayleigh}
      - {kind: rayleigh}
      - {kind: correlated}
      - {kind: rician}
      - {kind: geometric}
      - {kind: unequal_users, spread_db: 25}
