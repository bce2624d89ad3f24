"""Finding a capture's arrays in a user's files."""
