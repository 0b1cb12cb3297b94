"""Stokes solvers: the pairs that users call, and the system that adjoint problems share."""
