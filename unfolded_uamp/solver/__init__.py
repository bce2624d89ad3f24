"""Which networks run, when each stops, and which estimate is kept."""
