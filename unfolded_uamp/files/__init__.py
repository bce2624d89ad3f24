"""Captures, channel data sets and checkpoints on disk."""
