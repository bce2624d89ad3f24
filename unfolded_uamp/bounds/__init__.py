"""The Cramér-Rao bound."""
