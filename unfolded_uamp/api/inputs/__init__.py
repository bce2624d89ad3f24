"""What a user says of the link: checked once, and made ready for the solver."""
