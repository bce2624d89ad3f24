kind: beamspace
depth: 10
directions: 6
channels: 20
hidden: 16
learnable: true
prior: null  # module.Class of a uu.Prior of your own
