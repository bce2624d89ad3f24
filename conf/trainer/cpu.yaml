# Arguments of Lightning's Trainer. Add others with +trainer.NAME=VALUE.
max_steps: 1000
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
