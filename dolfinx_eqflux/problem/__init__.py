"""What the user stated, checked once."""
