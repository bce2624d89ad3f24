# @package _global_
# A few seconds of training or evaluation, to see that everything runs.
system: {N: 8, M: 6, K: 4, L: 6}
model: {depth: 3}
data: {batch_size: 2, validation_batches: 2}
trainer: {max_steps: 40}
# A fixed decay, so that a run extended with resume=true equals one that was long from the start.
optimizer: {decay_steps: 300, extra_layers: 1}
every: {log: 5, validate: 20, save: 5}
evaluation: {values: [10, 20], min_trials: 4, max_trials: 4}
