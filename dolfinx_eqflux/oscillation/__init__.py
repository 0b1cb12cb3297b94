"""What an equilibrated stress leaves of the data, and the constants that bound it."""
