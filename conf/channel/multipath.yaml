# A line of sight and clusters of curved waves. Each range [low, high] is drawn from per scene.
kind: multipath
clusters: [2, 12]
rays: [1, 4]
spread_deg: [0, 5]
k_factor_db: [0, 15]
blocked: 0.2
decay_db: [10, 30]
shared: [0, 0.6]
ground: 0.5
elevation_deg: [15, 120]
azimuth_deg: [60, 170]
distance_m: [10, 150]
delay_spread_s: [1e-8, 1.5e-7]
spherical: true
