kind: paper
depth: 10
prior: gaussian  # or flat
learnable: true
