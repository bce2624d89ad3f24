"""The peers that the networks are compared with."""
