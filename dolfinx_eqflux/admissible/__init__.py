"""The admissible velocity: continuous, divergence-free, and with the boundary data."""
