"""The residual of a stress: on patches, and what is left in the end."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_eqflux.elements.polynomials import normals
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.equilibration.galerkin import Hats
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells

__all__ = ["Defect", "Equilibrium", "deviator", "equilibrium_defect", "patch_residuals"]


class Equilibrium(NamedTuple):
    """A trace-free σ and a drift δ with (σ, Gy) + (mδ, v) = (f, v) + (t, w) for all tests y."""

    stress: np.ndarray
    drift: np.ndarray | None


class Defect(NamedTuple):
    """What a stress leaves out of equilibrium, in the units of the bound.

    Attributes:
        size: The residual, each dof's over that dof's norm.
        dual: About its dual norm, in which smooth test functions count too.
        floor: The ``size`` below which it cannot be told from round-off.
    """

    size: float = 0.0
    dual: float = 0.0
    floor: float = 0.0

    def plus(self, factor: float, other: "Defect") -> "Defect":
        """The defect after a multiple of another stress is added."""
        return Defect(*(own + factor * theirs for own, theirs in zip(self, other, strict=True)))


def deviator(tensors: np.ndarray) -> np.ndarray:
    """The trace-free part of tensors (..., d, d)."""
    dim = tensors.shape[-1]
    result, mean = tensors.copy(), np.einsum("...ii", tensors) / dim
    for i in range(dim):
        result[..., i, i] -= mean
    return result


def patch_residuals(hybrid: HybridCells, aim: Aim) -> np.ndarray:
    """Each cell's part of the paper's r^V, for each vertex and dof: (n, d + 1, dofs).

    With the stress s, the bubble projector B and integrals over the cell and its boundary,
    r^V = (f + div s, Bv) + (p, div Bv) - (φ_V sn, w) - (s_nn, B w_n - φ_V w_n).
    On an open facet, sn - t takes the place of sn.
    """
    tables, dim, openings = hybrid.tables, hybrid.dim, aim.loaded
    stress, pressure = aim.stress, aim.pressure
    modes, facet_modes = stress.shape[1], tables.traces.shape[1]
    # From s J⁻ᵀ, by reference direction and mode, to div s and to sn / det J on each facet.
    divergence = np.hstack(list(tables.derivatives))
    tractions = np.einsum("fb,fum->fubm", normals(dim), tables.traces).reshape(-1, dim * modes)
    # r^V's facet terms are -(φ_V s_nt, w) - (s_nn, B w_n): (facets, d + 1, M, 2M).
    interpolated = tables.traces[:, None] @ tables.bubble_projectors
    interpolated = interpolated @ np.linalg.pinv(tables.traces)[:, None]
    facet_tests = np.concatenate([tables.facet_hats.swapaxes(0, 1), interpolated.mT], axis=3)
    facet_tests = facet_tests.reshape(dim + 1, -1, 2 * facet_modes)
    given = aim.traction * openings.determinants[:, None, None]

    residuals = np.empty((len(stress), dim + 1, len(tables.outflow)))
    for rows, part in hybrid.chunks():
        # With the cells on the last axis, NumPy's inner loops are long.
        s, inverses, outward = (
            np.moveaxis(a, 0, -1).copy() for a in (stress[rows], part.inverses, part.normals)
        )
        count = s.shape[-1]
        s = np.einsum("majn,bjn->bman", s, inverses, order="C").reshape(dim * modes, dim * count)
        volume = np.einsum("bmn,ban->man", tables.derivatives.mT @ pressure[rows].T, inverses)
        volume += (divergence @ s).reshape(volume.shape)
        volume = volume.transpose(2, 0, 1) + aim.force[rows]
        residuals[rows] = part.test_vector(np.ascontiguousarray(volume), tables.bubble_velocities)

        traction = (tractions @ s).reshape(dim + 1, facet_modes, dim, count) * part.determinants
        first, end = np.searchsorted(openings.owners, [rows.start, rows.stop])
        traction.transpose(3, 0, 1, 2)[openings.mask[rows]] -= given[first:end]
        across = np.einsum("fuan,fan->fun", traction, outward) / (outward**2).sum(axis=1)[:, None]
        normal_part = across[:, :, None] * outward[:, None]
        both = np.concatenate([traction - normal_part, normal_part], axis=1)
        tested = facet_tests @ both.reshape(dim + 1, 2 * facet_modes, dim * count)
        tested = tested.reshape(dim + 1, dim + 1, facet_modes, dim, count)
        hybrid.by_facet(residuals[rows])[...] -= tested.transpose(4, 1, 0, 2, 3)
    return residuals


def equilibrium_defect(hats: Hats, aim: Aim, equilibrium: Equilibrium, floor: float) -> Defect:
    """The size of (f, v) + (t, w) - (σ, Gy) - (mδ, v) on the test functions. Collective.

    A cell's pressure balances the mean normal dofs of its facets, so those are left out. What a
    loose solve leaves falls on the tangential dofs too.
    """
    problem, cells, boundary = hats.problem, hats.problem.cells, hats.problem.boundary
    hybrid = HybridCells(cells.jacobians, problem.order, hats.weights, hats.masses)
    residual = hybrid.test_load(aim) - hybrid.test_state(hybrid.pack(*equilibrium))
    bubbles = residual[:, : hybrid.tables.num_bubbles] / hybrid.roots[:, 0]

    on_facets = hybrid.by_facet(residual)
    areas = np.linalg.norm(hybrid.normals, axis=2, keepdims=True)
    units = hybrid.normals / areas
    on_facets[:, :, 0] -= np.einsum("nfa,nfa->nf", on_facets[:, :, 0], units)[..., None] * units
    on_facets[boundary.walls.mask] = 0.0
    on_facets[boundary.guided.mask] -= on_facets[boundary.guided.mask] @ boundary.held
    # A facet's dof has an energy of about ν |F|² / |T|, summed over its cells.
    energies = areas[..., 0] ** 2 * (hats.weights / cells.determinants)[:, None]
    measures = np.stack([energies, np.broadcast_to(cells.volumes[:, None], energies.shape)], axis=2)
    owned = cells.msh.topology.index_map(cells.dim - 1).size_local
    sums, (energies, volumes) = (
        cells.sums(cells.dim - 1, cells.facets, on_facets)[:owned],
        cells.sums(cells.dim - 1, cells.facets, measures)[:owned].T,
    )
    size = math.hypot(problem.norm(bubbles), problem.norm(sums / np.sqrt(energies)[:, None, None]))
    # The facets' means act on a smooth field as a force of this density does.
    density = problem.norm(sums[:, 0] / np.sqrt(volumes)[:, None]) * math.sqrt(cells.dim + 1)
    return Defect(size, size + hats.reach * density, floor)
