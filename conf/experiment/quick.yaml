# @package _global_
# What `make run` trains and evaluates: a three-layer network for one system.
threads: 1
system: {N: 32, M: 16, K: 8, L: 16}
model: {depth: 3}
data:
  batch_size: 4
  validation_batches: 12
  mixture:
    N: [32, 32]
    M: [16, 16]
    K: [8, 8]
    pilot_share: [0.5, 0.5]
    snr_db: [3, 27]
    phases: [random]
    channels: null
trainer: {max_steps: 600}
optimizer: {extra_layers: 0, earlier_weight: 0.05}
every: {validate: 20, figures: 200}
evaluation:
  values: [0, 5, 10, 15, 20, 25]
  depth: ${model.depth}
  min_trials: 50
