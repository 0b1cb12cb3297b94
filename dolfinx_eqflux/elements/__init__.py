"""Basix elements: the stress space, exact BDM and bubbles."""
