# @package _global_
# Trains the weights behind `surface=`, on synthetic channels only.
defaults:
  - override /model: beamspace
  - override /data: mixture

threads: 1
trainer: {max_steps: 5000}
optimizer: {step_size_rate: 0.005, earlier_weight: 0.15, extra_layers: 1}
every: {validate: 250, figures: 1000}
data:
  batch_size: 1
  validation_batches: 32
  mixture:
    N: [32, 72]
    M: [4, 32]
    K: [2, 8]
    pilot_share: [0.2, 1.0]
    snr_db: [-4, 28]
    phases: [random, random, random, spread_dft, binary, dft]
    max_load: 1.2
    linear_share: 0.15
    channels:
      - {kind: geometric}
      - {kind: geometric}
      - {kind: geometric}
      - {kind: geometric}
      - {kind: geometric}
      - {kind: geometric, rays: [1, 1], clusters: [3, 14]}
      - {kind: geometric, rays: [1, 1], clusters: [3, 14]}
      - {kind: geometric, rays: [1, 1], clusters: [3, 14]}
      - {kind: unequal_users, spread_db: 15, base: {kind: geometric}}
      - {kind: correlated}
      - {kind: rician}
