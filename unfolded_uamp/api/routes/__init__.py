"""The ways that a chunk of captures takes to the solver and back."""
