"""Reads the problem from the forms of the user's own solver."""
