"""The force and the traction as one field on the cells."""

import numpy as np

from dolfinx_eqflux.elements.bdm import bdm_interpolation
from dolfinx_eqflux.elements.polynomials import num_modes, padded, traces
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.load import Load
from dolfinx_eqflux.stokes.pairs import Pair

__all__ = ["cell_load"]


def cell_load(boundary: Boundary, load: Load, pair: Pair) -> np.ndarray:
    """The Legendre coefficients of the field that stands for both, on the straight cells."""
    field = _traction(boundary, load, pair)
    force = _force(boundary, load, pair)[:, : field.shape[1]]
    field[:, : force.shape[1]] += force
    return field


def _force(boundary: Boundary, load: Load, pair: Pair) -> np.ndarray:
    """The Legendre coefficients of g with (g, v) = (f, Rv); R is the pair's reconstruction."""
    if not pair.reconstructed:
        return load.force
    # R commutes with the Piola map, so its transpose acts on the reference cell.
    cells, dim = boundary.cells, boundary.cells.dim
    interpolation = bdm_interpolation(dim, pair.order, pair.degree)
    reference = (load.force @ cells.jacobians).reshape(-1, len(interpolation)) @ interpolation
    return reference.reshape(-1, num_modes(dim, pair.degree), dim) @ cells.inverses


def _traction(boundary: Boundary, load: Load, pair: Pair) -> np.ndarray:
    """Those of g with (g, v) = (t_n, Rv·n) + (t_t, v)."""
    cells, openings, dim = boundary.cells, boundary.openings, boundary.cells.dim
    to_facets = traces(dim, pair.degree)
    traction = padded(load.traction[:, : to_facets.shape[1]], to_facets.shape[1])
    if pair.reconstructed:
        high = traction[:, num_modes(dim - 1, pair.order) :]
        high -= openings.normal_parts(high)
    traction *= openings.determinants[:, None, None]
    moments = openings.to_cells(to_facets[openings.corners].mT @ traction)
    return moments / cells.determinants[:, None, None]
