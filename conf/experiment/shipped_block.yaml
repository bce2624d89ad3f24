# @package _global_
# Trains the default weights, for every size.
defaults:
  - override /model: block
  - override /data: mixture

seed: 1
threads: 1
trainer: {max_steps: 4500}
optimizer: {extra_layers: 5, settling_weight: 0.06, worse_than_zero_weight: 4, matrix_free_every: 8}
every: {validate: 750, figures: 1500}
data:
  validation_batches: 64
  mixture:
    N: [8, 144]
    M: [3, 80]
    K: [2, 80]
    size_draws: 2
    pilot_share: [0.05, 1.2]
    snr_db: [-14, 38]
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
