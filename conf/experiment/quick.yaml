# @package _global_
# What `make run` trains and evaluates: a five-layer network for one system, in about a minute.
threads: 1
system: {N: 32, M: 16, K: 8, L: 16}
model: {depth: 5}
data:
  batch_size: 4
  validation_batches: 12
  mixture:
    N: [32, 32]
    M: [16, 16]
    K: [8, 8]
    pilot_share: [0.5, 0.5]
    snr_db: [-2, 27]
    phases: [random]
    channels: null
trainer: {max_steps: 1200}
optimizer: {extra_layers: 0, earlier_weight: 0.05}
every: {validate: 50, figures: 200}
evaluation:
  values: [0, 5, 10, 15, 20, 25]
  depth: ${model.depth}
  min_trials: 50
