"""Training with Lightning on channels drawn on the fly."""
