"""What all layers share, and one folder per family of layers."""
