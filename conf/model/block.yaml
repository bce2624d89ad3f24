kind: block
depth: 8
hidden: 48
learnable: true
