kind: rayleigh
