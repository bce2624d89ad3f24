"""Monte Carlo comparisons, their tables and their plots."""
