"""The checked entry points that `unfolded_uamp` exports."""
