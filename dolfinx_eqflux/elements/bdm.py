"""BDM interpolation with exact moments.

Basix's own interpolation integrates the moments of cubic and quartic fields too coarsely. It
then does not commute with the divergence, and pressure-robustness is lost.
"""

import basix
import numpy as np

from dolfinx_eqflux.elements import polynomials

__all__ = ["bdm_interpolation"]


def bdm_interpolation(dim: int, order: int, degree: int) -> np.ndarray:
    """The map from vector P_degree to BDM_order, on coefficients flattened as (mode, component)."""
    traces = polynomials.traces(dim, degree)[:, : polynomials.num_modes(dim - 1, order)]
    size = traces.shape[2] * dim
    moments = np.einsum("fmn,fa->fmna", traces, polynomials.normals(dim)).reshape(-1, size)
    if order > 1:
        points, weights = polynomials.quadrature(dim, degree + order)
        nedelec = basix.create_element(
            basix.ElementFamily.N1E,
            polynomials.simplex(dim),
            order - 1,
            basix.LagrangeVariant.legendre,
        )
        modes = polynomials.legendre(degree, points) * weights
        interior = np.einsum("qia,nq->ina", nedelec.tabulate(0, points)[0], modes)
        moments = np.vstack([moments, interior.reshape(-1, size)])
    return np.linalg.solve(moments[:, : len(moments)], moments)
