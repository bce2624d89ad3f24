# @package _global_
# Trains the default weights, for every size.
defaults:
  - override /model: block
  - override /data: mixture

threads: 1
trainer: {max_steps: 9000}
optimizer: {extra_layers: 5, settling_weight: 0.06, worse_than_zero_weight: 4, matrix_free_every: 8}
every: {validate: 500, figures: 3000}
data:
  validation_batches: 64
  mixture:
    N: [8, 144]
    M: [3, 80]
    K: [2, 80]
    pilot_share: [0.03, 1.5]
    min_L: 3
    snr_db: [-17, 42]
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
