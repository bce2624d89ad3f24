# @package _global_
# Trains the weights behind `checkpoint=paper`: Algorithm 1 with learned step sizes.
defaults:
  - override /model: paper
  - override /data: mixture

threads: 1
trainer: {max_steps: 5000}
optimizer: {earlier_weight: 0.1, extra_layers: 2, step_size_rate: 0.005, network_rate: 0.002}
every: {validate: 250, figures: 2500}
data:
  batch_size: 1
  validation_batches: 48
  mixture:
    N: [16, 64]
    M: [6, 64]
    K: [2, 64]
    pilot_share: [0.15, 1.0]
    snr_db: [0, 36]
    phases: [dft, spread_dft, binary, binary, random]
