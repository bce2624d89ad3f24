# @package _global_
# Trains the path network behind `surface=`, on synthetic channels only.
defaults:
  - override /model: paths
  - override /data: mixture

threads: 1
model: {depth: 10, directions: 16, slots: 40, candidates: 5, lean: true}
trainer: {max_steps: 3600}
optimizer: {step_size_rate: 0.01, network_rate: 0.006, earlier_weight: 0.25, extra_layers: 0, clip_norm: 0.3}
# One validation, at the end: a lost search among so few draws would pass over the last weights.
every: {validate: 3600, figures: 3600}
data:
  batch_size: 1
  validation_batches: 24
  mixture:
    N: [48, 288]
    M: [6, 48]
    K: [2, 8]
    pilot_share: [0.045, 0.3]
    snr_db: [-4, 36]
    phases: [random, random, random, random, random, random, spread_dft, binary]
    bits: [null, null, null, null, null, 1]
    max_load: null
    linear_share: 0.15
    wideband_share: 0.55
    F: [8, 32]
    bandwidth_hz: [2e7, 2e8]
    carrier_hz: [3e9, 6e10]
    channels:
      - {kind: multipath}
      - {kind: multipath}
      - {kind: multipath}
      - {kind: multipath, ground: 1, rays: [1, 2], clusters: [5, 20], decay_db: [15, 40]}
      - {kind: multipath, ground: 1, rays: [1, 2], clusters: [5, 20], delay_spread_s: [3e-9, 1e-7]}
      - {kind: multipath, rays: [1, 1], clusters: [0, 8], k_factor_db: [-8, 10], decay_db: [0, 15]}
      - {kind: unequal_users, spread_db: 15, base: {kind: multipath}}
      - {kind: geometric}
      - {kind: few_paths, station_paths: 10, user_paths: 1}
      - {kind: few_paths, station_paths: 6, user_paths: 2}
