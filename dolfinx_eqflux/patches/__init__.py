"""Vertex patches: topology, exchange between ranks, kernels and sweeps."""
