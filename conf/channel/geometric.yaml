# Each setting is a range [low, high], drawn from anew for every channel.
kind: geometric
clusters: [2, 10]
rays: [1, 4]
spread_deg: [0, 5]
k_factor_db: [0, 15]
decay_db: [5, 25]
shared: [0, 0.5]
