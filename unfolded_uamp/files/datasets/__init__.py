"""Channels from data sets and ray tracers, to draw from."""
