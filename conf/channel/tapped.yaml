# Rich scattering: independent Rayleigh channels on a few taps.
kind: tapped
taps: 4
decay_db: 0
longest_delay_s: null  # delays drawn up to this; null puts the taps a sample apart
