"""The residual of a stress: on hat functions, on patches, and what is left in the end."""

import numpy as np

from dolfinx_eqflux.equilibration.hybrid import HybridCells
from dolfinx_eqflux.patches.topology import Patches, facet_masks
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["deviator", "equilibrium_defect", "hat_residuals", "patch_residuals"]


def deviator(tensors: np.ndarray) -> np.ndarray:
    """The trace-free part of tensors (..., d, d)."""
    dim = tensors.shape[-1]
    result, mean = tensors.copy(), np.einsum("...ii", tensors) / dim
    for i in range(dim):
        result[..., i, i] -= mean
    return result


def hat_residuals(
    hybrid: HybridCells, load: np.ndarray, stress: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """Each cell's part of (f, φ_V c) - (stress - pI, ∇(φ_V c)): (n, d + 1, d)."""
    hats = hybrid.tables.hats
    mean = stress[:, 0] - pressure[:, 0, None, None] * np.eye(hybrid.dim)
    return hats @ load * hybrid.roots**2 + hats[:, 0].sum() * hybrid.normals @ mean.swapaxes(1, 2)


def patch_residuals(
    hybrid: HybridCells, load: np.ndarray, stress: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """Each cell's part of the paper's r^V, for each vertex and dof: (n, d + 1, dofs).

    With the stress s, the bubble projector B and integrals over the cell and its boundary,
    r^V = (f + div s, Bv) + (p, div Bv) - (φ_V sn, w) - (s_nn, B w_n - φ_V w_n).
    """
    tables, normals = hybrid.tables, hybrid.normals
    count, modes, dim = load.shape
    # Derivatives in reference directions b; the inverse Jacobian makes them physical.
    turned = stress.reshape(count, modes * dim, dim) @ hybrid.inverses.swapaxes(1, 2)
    divergence = np.einsum("bmn,ac->nabmc", tables.derivatives, np.eye(dim))
    volume = load + (
        turned.reshape(count, modes * dim * dim) @ divergence.reshape(-1, modes * dim)
    ).reshape(load.shape)
    volume += np.tensordot(pressure, tables.derivatives, (1, 1)).swapaxes(1, 2) @ hybrid.inverses
    residuals = hybrid.test_vector(volume, tables.bubble_projectors)

    on_facets = hybrid.by_facet(residuals)
    for facet, trace in enumerate(tables.traces):
        normal = normals[:, facet, :, None]
        traction = trace @ (stress.reshape(count, modes * dim, dim) @ normal).reshape(load.shape)
        normal_part = (traction @ normal / (normal**2).sum(axis=1, keepdims=True)) * normal.mT
        interpolated = (trace @ tables.bubble_projectors @ np.linalg.pinv(trace)).mT
        # r^V's facet terms are -(φ_V s_nt, w) - (s_nn, B w_n).
        parts = np.concatenate([traction - normal_part, normal_part], axis=1)
        table = np.concatenate([tables.facet_hats[:, facet], interpolated], axis=2)
        on_facets[:, :, facet] -= np.tensordot(parts, table, (1, 2)).transpose(0, 2, 3, 1)
    return residuals


def equilibrium_defect(problem: Problem, patches: Patches, stress: np.ndarray) -> float:
    """The size of (f, v) - (stress, G) on the test functions, in the units of the bound.

    A cell's pressure balances the mean normal dofs of its facets, so those are left out; an
    imbalance there alone shows in ``hat_residuals``.
    """
    hybrid = HybridCells(problem.cells.jacobians, problem.order)
    dim, tables = hybrid.dim, hybrid.tables
    residual = hybrid.test_vector(problem.load, np.eye(stress.shape[1])[None])[:, 0]
    residual -= hybrid.test_tensor(deviator(stress) * hybrid.roots[..., None])
    bubbles = residual[:, : tables.num_bubbles] / hybrid.roots[:, 0]

    on_facets = hybrid.by_facet(residual)
    areas = np.linalg.norm(hybrid.normals, axis=2, keepdims=True)
    units = hybrid.normals / areas
    on_facets[:, :, 0] -= np.einsum("nfa,nfa->nf", on_facets[:, :, 0], units)[..., None] * units
    # A facet's dof has ‖G‖² of about |F|² / |T|. Sum over its two cells in the patch of its
    # first vertex.
    size = on_facets.shape[2] * dim
    parts = np.concatenate(
        [on_facets.reshape(-1, dim + 1, size), (areas / hybrid.roots) ** 2], axis=2
    )
    entities = patches.entity_numbers(facet_masks(dim))
    facets = np.arange(dim) + (np.arange(dim) >= patches.corners[:, None])
    members, columns = np.nonzero((entities >= 0) & (patches.corners[:, None] == (facets == 0)))
    values = patches.halo.forward(parts)[patches.cells[members], facets[members, columns]]
    pairs = np.argsort(entities[members, columns], kind="stable").reshape(-1, 2)
    sums = values[pairs[:, 0]] + values[pairs[:, 1]]
    return float(np.hypot(problem.norm(bubbles), problem.norm(sums[:, :-1] / sums[:, -1:] ** 0.5)))
