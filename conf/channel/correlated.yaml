kind: correlated
surface_coefficient: 0.7
antenna_coefficient: 0.5
