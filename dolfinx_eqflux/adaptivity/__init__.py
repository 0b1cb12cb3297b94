"""Marking, refinement and the barycentric split."""
