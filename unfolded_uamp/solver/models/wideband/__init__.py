"""What the plain model shares between subcarriers."""
