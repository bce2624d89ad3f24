kind: paper
depth: 10
prior: gaussian  # or flat
hidden: 32
learnable: true
