"""The models that use the surface's layout."""
