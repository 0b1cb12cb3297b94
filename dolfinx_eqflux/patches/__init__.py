"""Least-energy problems on vertex patches, and the coarse problem that joins them."""
