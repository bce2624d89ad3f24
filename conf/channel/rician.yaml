kind: rician
k_factor_db: 6
