"""The link itself: signal model, phase matrices, channel models and metrics."""
