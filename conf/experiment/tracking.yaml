# @package _global_
# Error and net rate against the pilots of a capture, when G holds still over 20 captures.
system: {N: 32, M: 16, K: 4, S: 20, snr_db: 10}
evaluation:
  sweep: L
  values: [2, 3, 4, 6, 8, 12, 16, 24, 32]
  methods: [unfolded, shared, known]
  rate: {coherence: 200}
  min_trials: 5
  max_trials: 5
