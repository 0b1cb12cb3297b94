"""What the stress needs on curved cells. docs/curved.md has the proof.

There σ - qI is pushed forward row by row with the Piola map, so the multiplier q no longer drops
out, and must be found.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import spsolve

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.points import differentiate, rule_of
from dolfinx_eqflux.elements import polynomials
from dolfinx_eqflux.elements.polynomials import constant_mode, padded
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.equilibration.galerkin import Hats
from dolfinx_eqflux.problem.fields import is_continuous
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["fitted_bent_aim", "recover_pressure"]

_REFITS = 8


def fitted_bent_aim(problem: Problem, hats: Hats, aim: Aim) -> Aim:
    """The aim on curved cells, from one whose pressure was fitted as if they were straight."""
    # A Galerkin pressure is best left alone, but that of a pressure-robust method is not.
    linear = _truly_linear(problem, aim.pressure)
    pressures = [aim.pressure] if linear is None else [linear, aim.pressure]
    aims = [_refitted(problem, hats, replace(aim, pressure=pressure)) for pressure in pressures]
    return min(aims, key=lambda bent: hats.residual(bent).size)


def _refitted(problem: Problem, hats: Hats, aim: Aim) -> Aim:
    """On curved open facets the pressure's constant must be right to many digits."""
    bent, size = _bent_aim(problem, aim), np.inf
    for _ in range(_REFITS * problem.boundary.openings.exists):
        bent = _bent_aim(problem, replace(aim, pressure=hats.fit_pressure(bent)[0].pressure))
        before, size = size, hats.residual(bent).size
        if size >= before / 2:
            break
    return bent


def _truly_linear(problem: Problem, pressure: np.ndarray) -> np.ndarray | None:
    """A pressure that is linear on the reference cell, made linear in the true coordinates.

    A hydrostatic one is then exact, and gravity drops out at the order that holds det A f.
    """
    cells, element, dim = problem.cells, problem.p_h.ufl_element(), problem.cells.dim
    simplices, rows = problem.msh.ufl_cell().is_simplex, cells.curved
    if element.embedded_superdegree != 1 or not simplices:
        return None
    straight = polynomials.hat_coefficients(dim).T @ (
        cells.coordinates[rows] - cells.coordinates[rows, :1]
    )
    true = padded(cells.displacement, pressure.shape[1])[:, : pressure.shape[1]]
    true[:, : dim + 1] += straight
    # The coordinates as the pressure's space holds them: interpolated, or else projected.
    held = padded(straight if is_continuous(element) else true[:, : dim + 1], true.shape[1])
    slopes = np.linalg.solve(held[:, 1 : dim + 1], pressure[rows, 1 : dim + 1, None])
    result = pressure.copy()
    result[rows] += ((true - held) @ slopes)[..., 0]
    return result


def _bent_aim(problem: Problem, aim: Aim) -> Aim:
    """The aim, such that σ - pI is the pull-back of the true stress with its fitted pressure."""
    cells, boundary, modes = problem.cells, problem.boundary, aim.stress.shape[1]
    stress, eye = aim.stress.copy(), np.eye(cells.dim)
    degree = 2 * problem.order + (cells.dim - 1) * (cells.geometry_degree - 1)
    for points in rule_of(cells.dim, degree).on(cells, cells.curved):
        pressure = points.values(aim.pressure[points.rows])[..., None, None]
        stress[points.rows] += points.project(pressure * (eye - points.cofactors), modes)

    # A curved slip facet pushes along its true normal, which leans against the straight one.
    bent = np.zeros_like(cells.exterior)
    bent[boundary.slips.mask] = boundary.slips.warped
    slips, loaded = Facets(cells, bent), Facets(cells, bent | aim.loaded.mask)
    traction = np.zeros((len(loaded), *aim.traction.shape[1:]))
    traction[aim.loaded.mask[loaded.mask]] = aim.traction
    if len(slips):
        nodes, weights = polynomials.quadrature(cells.dim - 1, degree + 2)
        basis, areas = polynomials.legendre(problem.order, nodes), slips.areas(nodes)
        whole = stress[slips.owners] - aim.pressure[slips.owners, :, None, None] * eye
        traces = polynomials.traces(cells.dim, problem.order)[slips.corners]
        pushes = basis.T @ traces @ np.einsum("fmij,fj->fmi", whole, slips.normals)
        along = (pushes * areas).sum(axis=2, keepdims=True) / (areas**2).sum(axis=2, keepdims=True)
        traction[bent[loaded.mask]] = basis * weights @ (along * areas)
    return replace(aim, stress=stress, loaded=loaded, traction=traction)


def recover_pressure(
    problem: Problem, aim: Aim, stress: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """q on the curved cells (curved, modes), with div(stress - qI) = -force. Collective."""
    cells, rows, dim, order = problem.cells, problem.cells.curved, problem.cells.dim, problem.order
    own, near = stress[rows], aim.pressure[rows]
    slopes = np.einsum("nmijj->nmi", differentiate(own, cells.inverses[rows]))
    slopes += force[rows, : slopes.shape[1]]
    table = polynomials.derivatives(dim, order)[:, : slopes.shape[1]].transpose(1, 0, 2)
    table = table.reshape(-1, own.shape[1])
    pressure = (slopes @ cells.jacobians[rows]).reshape(len(rows), len(table)) @ np.linalg.pinv(
        table
    ).T
    pressure[:, 0] = near[:, 0]

    # The means follow from the normal traction, which is continuous, and given on open facets.
    mask = np.zeros_like(cells.exterior)
    mask[rows] = ~cells.exterior[rows] | problem.boundary.openings.mask[rows]
    facets = Facets(cells, mask)
    at = rows.searchsorted(facets.owners)
    normal = np.einsum("fi,fmij,fj->fm", facets.normals, own[at], facets.normals) - pressure[at]
    pushes = (polynomials.traces(dim, order)[facets.corners, 0] * normal).sum(axis=1)
    given = np.zeros(mask.shape)
    given[aim.loaded.mask] = (aim.traction[:, 0] * aim.loaded.normals).sum(axis=1)
    pushes = (pushes - given[mask]) * constant_mode(dim - 1) / constant_mode(dim)
    numbers = cells.msh.topology.index_map(dim - 1).local_to_global(cells.facets[mask])

    counts = problem.comm.allgather(len(rows))
    first = sum(counts[: problem.comm.rank])
    sides = (np.where(cells.exterior[mask], -1, numbers), first + at, pushes)
    gathered = [np.concatenate(problem.comm.allgather(part)) for part in sides]
    pressure[:, 0] += _levels(sum(counts), *gathered)[first : first + len(rows)]
    return pressure


def _levels(count: int, facets: np.ndarray, cells: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """Levels (count,) that make push - level alike on both sides of a facet, and zero on facet -1.

    The conditions are consistent, so a spanning tree of them decides. What they leave free has
    the mean zero.
    """
    order = np.argsort(facets)
    facets, cells, pushes = facets[order], cells[order], pushes[order]
    inner, outer = (
        np.flatnonzero((facets[1:] == facets[:-1]) & (facets[1:] >= 0)),
        np.flatnonzero(facets < 0),
    )
    outer = outer[np.unique(cells[outer], return_index=True)[1]]
    # The last node stands for the outside, whose level is zero.
    tails, heads = (
        np.r_[cells[inner], cells[outer]],
        np.r_[cells[inner + 1], np.full(len(outer), count)],
    )
    drops = np.r_[pushes[inner] - pushes[inner + 1], pushes[outer]]
    graph = scipy.sparse.csr_array(
        (np.arange(1.0, len(drops) + 1), (tails, heads)), (count + 1,) * 2
    )
    kept = minimum_spanning_tree(graph).data.astype(int) - 1
    labels = connected_components(graph, directed=False)[1]
    roots = count - np.unique(labels[::-1], return_index=True)[1]
    eye = scipy.sparse.eye_array(count + 1, format="csr")
    system = scipy.sparse.vstack([eye[tails[kept]] - eye[heads[kept]], eye[roots]], format="csc")
    levels = spsolve(system, np.r_[drops[kept], np.zeros(len(roots))])
    means = np.bincount(labels, levels) / np.bincount(labels)
    means[labels[count]] = 0.0
    return (levels - means[labels])[:count]
