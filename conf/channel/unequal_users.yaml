kind: unequal_users
spread_db: 20
base:
  kind: rayleigh
