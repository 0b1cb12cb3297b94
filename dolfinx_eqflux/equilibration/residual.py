"""The residual of a stress: on patches, and what is left in the end."""

import numpy as np

from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["deviator", "equilibrium_defect", "patch_residuals"]


def deviator(tensors: np.ndarray) -> np.ndarray:
    """The trace-free part of tensors (..., d, d)."""
    dim = tensors.shape[-1]
    result, mean = tensors.copy(), np.einsum("...ii", tensors) / dim
    for i in range(dim):
        result[..., i, i] -= mean
    return result


def patch_residuals(
    problem: Problem, hybrid: HybridCells, stress: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """Each cell's part of the paper's r^V, for each vertex and dof: (n, d + 1, dofs).

    With the stress s, the bubble projector B and integrals over the cell and its boundary,
    r^V = (f + div s, Bv) + (p, div Bv) - (φ_V sn, w) - (s_nn, B w_n - φ_V w_n).
    On an open facet, sn - t takes the place of sn.
    """
    tables, dim, openings = hybrid.tables, hybrid.dim, problem.boundary.openings
    modes, facet_modes = stress.shape[1], tables.traces.shape[1]
    divergence = np.einsum("bmn,ac->nabmc", tables.derivatives, np.eye(dim))
    divergence = divergence.reshape(-1, modes * dim)
    # r^V's facet terms are -(φ_V s_nt, w) - (s_nn, B w_n): (facets, d + 1, M, 2M).
    interpolated = tables.traces[:, None] @ tables.bubble_projectors
    interpolated = interpolated @ np.linalg.pinv(tables.traces)[:, None]
    facet_tests = np.concatenate([tables.facet_hats.swapaxes(0, 1), interpolated.mT], axis=3)
    given = problem.traction * openings.determinants[:, None, None]

    residuals = np.empty((len(stress), dim + 1, len(tables.outflow)))
    for rows, part in hybrid.chunks():
        s = stress[rows].reshape(-1, modes * dim, dim)
        # Derivatives are in reference directions; the inverse Jacobian makes them physical.
        volume = np.tensordot(pressure[rows], tables.derivatives, (1, 1)).mT @ part.inverses
        volume += ((s @ part.inverses.mT).reshape(len(s), -1) @ divergence).reshape(volume.shape)
        residuals[rows] = part.test_vector(volume + problem.force[rows], tables.bubble_velocities)

        on_facets = hybrid.by_facet(residuals[rows])
        targets = np.zeros((len(s), dim + 1, facet_modes, dim))
        first, end = np.searchsorted(openings.owners, [rows.start, rows.stop])
        targets[openings.mask[rows]] = given[first:end]
        for facet, trace in enumerate(tables.traces):
            normal = part.normals[:, facet, :, None]
            traction = trace @ (s @ normal).reshape(volume.shape) - targets[:, facet]
            normal_part = (traction @ normal / (normal**2).sum(axis=1, keepdims=True)) * normal.mT
            both = np.concatenate([traction - normal_part, normal_part], axis=1)
            tested = np.tensordot(both, facet_tests[facet], (1, 2))
            on_facets[:, :, facet] -= tested.transpose(0, 2, 3, 1)
    return residuals


def equilibrium_defect(problem: Problem, stress: np.ndarray) -> float:
    """The size of (f, v) + (t, w) - (stress, G) on the test functions, in the units of the bound.

    A cell's pressure balances the mean normal dofs of its facets, so those are left out. What a
    loose solve leaves falls on the tangential dofs too.
    """
    cells, hybrid = problem.cells, HybridCells(problem.cells.jacobians, problem.order)
    residual = hybrid.test_load(problem)
    residual -= hybrid.test_tensor(deviator(stress) * hybrid.roots[..., None])
    bubbles = residual[:, : hybrid.tables.num_bubbles] / hybrid.roots[:, 0]

    on_facets = hybrid.by_facet(residual)
    areas = np.linalg.norm(hybrid.normals, axis=2, keepdims=True)
    units = hybrid.normals / areas
    on_facets[:, :, 0] -= np.einsum("nfa,nfa->nf", on_facets[:, :, 0], units)[..., None] * units
    on_facets[problem.boundary.walls.mask] = 0.0
    slips = problem.boundary.slips
    on_facets[slips.mask] -= slips.normal_parts(on_facets[slips.mask])
    # A facet's dof has ‖G‖² of about |F|² / |T|, summed over its cells.
    owned = problem.msh.topology.index_map(cells.dim - 1).size_local
    sums, sizes = (
        cells.sums(cells.dim - 1, cells.facets, part)[:owned]
        for part in (on_facets, (areas / hybrid.roots) ** 2)
    )
    return float(np.hypot(problem.norm(bubbles), problem.norm(sums / np.sqrt(sizes)[..., None])))
