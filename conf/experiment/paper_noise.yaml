# @package _global_
# The noise estimate against SNR. paper_iterations shows it against the iteration.
system: {N: 32, M: 32, K: 32, L: 20, phases: dft}
evaluation:
  values: [-15, -10, -5, 0, 10, 20, 30, 40]
  methods: [unfolded, uamp]
  min_trials: 30
  max_trials: 30
