# @package _global_
# Adapts shipped weights to one system. Give system.phi_file, channel.path and the sizes.
defaults:
  - override /channel: file

init_from: block
trainer: {max_steps: 300}
optimizer: {step_size_rate: 0.005, network_rate: 0.002, extra_layers: 5, settling_weight: 0.06}
every: {validate: 50}
evaluation: {values: ["${system.snr_db}"], methods: [unfolded], min_trials: 100, max_trials: 100}
