# Plane waves of equal mean power, at uniform angles and delays.
kind: few_paths
station_paths: 8
user_paths: 1
longest_delay_s: 1e-7
