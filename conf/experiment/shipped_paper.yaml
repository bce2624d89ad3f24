# @package _global_
# Trains the weights behind `checkpoint=paper`: Algorithm 1 with learned step sizes.
defaults:
  - override /model: paper
  - override /data: mixture

threads: 1
trainer: {max_steps: 1200}
optimizer: {earlier_weight: 0.1, extra_layers: 0}
data:
  mixture:
    N: [16, 64]
    M: [8, 24]
    K: [4, 24]
    pilot_share: [0.2, 1.0]
