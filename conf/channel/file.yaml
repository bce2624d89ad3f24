# G (samples, M, N) and H (samples, N, K) from a .mat, .npz, .h5 or .pt file, or Sionna's paths.cfr.
kind: file
path: ???
g_name: null
h_name: null
layout: null  # python or matlab, where the sizes do not tell
split: true
