# @package _global_
# The accuracy table of docs/accuracy.md.
evaluation:
  sweep: case
  min_trials: 50
  max_trials: 50
  methods:
    - unfolded
    - {name: trained-3, iterations: 3, tolerance: 0}
    - {name: untrained-3, method: block-uamp, iterations: 3, tolerance: 0}
    - uamp
    - als
    - oracle
  values:
    - {N: 16, M: 16, K: 16, L: 16, phases: binary}
    - {N: 32, M: 32, K: 32, L: 20, phases: dft}
    - {N: 64, M: 64, K: 64, L: 64, phases: binary}
    - {N: 64, M: 64, K: 64, L: 16, phases: dft}
    - {N: 64, M: 64, K: 64, L: 16, phases: dft, snr_db: 2}
    - {N: 64, M: 64, K: 64, L: 16, phases: binary}
    - {N: 64, M: 64, K: 64, L: 8, phases: random}
    - {N: 64, M: 64, K: 64, L: 6, phases: random}
    - {N: 128, M: 32, K: 32, L: 32, phases: dft}
    - {N: 128, M: 32, K: 32, L: 32, phases: binary}
    - {N: 64, M: 16, K: 4, L: 32, phases: random}
    - {N: 64, M: 16, K: 4, L: 32, phases: random, snr_db: 40}
    - {N: 64, M: 64, K: 64, L: 4, phases: random}
