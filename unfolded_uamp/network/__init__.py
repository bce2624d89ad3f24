"""The unfolded networks: their layers, starts, priors and step sizes."""
