# One file with a ray tracer's paths as arrays. Its carrier takes the place of system.carrier_hz.
kind: site
path: ???
spherical: true
split: false
