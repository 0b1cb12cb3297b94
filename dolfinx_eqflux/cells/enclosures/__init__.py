"""Proven ranges of UFL expressions, and proven distances from polynomials, on parts of cells."""
