kind: paths
depth: 12
directions: 12
slots: 32
candidates: 4
hidden: 32
learnable: true
lean: false
