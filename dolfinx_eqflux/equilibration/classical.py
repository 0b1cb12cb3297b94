"""The classical, pressure-dependent equilibration.

The pseudostress has its rows in BDM_k. It is the one nearest to nu ∇u_h - p_h I whose divergence
is -π_(k-1) f. Its traction is π_k t on open facets, and on slip facets the normal part of the
discrete one. So the rows do not couple: each is a mixed Poisson problem.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux import tolerances
from dolfinx_eqflux.cells.functions import cell_function
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.elements.polynomials import constant_mode
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["equilibrate_classically"]


def equilibrate_classically(
    problem: Problem, sign: int, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equilibrate the pseudostress S, for p_h with a sign and with the means of ``fitted``.

    Returns:
        The Legendre coefficients (n, modes, d, d) of π_k (S + p_h I) and the cell norms (n,) of
        S + p_h I - nu ∇u_h. Both are divided by nu.
    """
    cells, k = problem.cells, problem.order
    target, pressure = _discrete_pseudostress(problem, sign, fitted)
    modes = problem.force.shape[1]
    extension, load = _extend_tractions(problem, target[:, :modes])
    rows = _solve_rows(problem, target[:, :modes] - extension, load)
    pseudostress = extension + np.stack([project(cells, row, k, 2 * k) for row in rows], axis=2)
    gap = target.copy()
    gap[:, :modes] -= pseudostress
    distances = cells.norms(gap)

    # The bound needs div S = -π_(k-1) f, which a loose solve does not give.
    div = np.stack([project(cells, ufl.div(row), k - 1, 2 * k) for row in rows], axis=2)
    defect = _dual_size(problem, cells.norms(div + load[:, : div.shape[1]]))
    allowed = tolerances.CLASSICAL_DEFECT_SHARE * problem.norm(distances)
    if defect > allowed + tolerances.CLASSICAL_ROUND_OFF * problem.norm(cells.norms(target)):
        raise RuntimeError(
            f"The classical stress is not in equilibrium (defect {defect:.1e}); tighten the "
            "tolerances in petsc_options."
        )
    return pseudostress + pressure[:, :modes], distances


def _dual_size(problem: Problem, norms: np.ndarray) -> float:
    """The size in H⁻¹ of a force with these cell norms, by its norm in L^(6/5), which embeds."""
    cells = problem.cells
    total = problem.comm.allreduce(float(((np.cbrt(cells.volumes) * norms) ** (6 / 5)).sum()))
    return cells.extent ** (1 - cells.dim / 3) * total ** (5 / 6)


def _discrete_pseudostress(
    problem: Problem, sign: int, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∇u_h - p_h I / nu and p_h I / nu, exactly and of degree at least k: (n, modes, d, d)."""
    pressure = problem.pressure
    degree = problem.p_h.ufl_element().embedded_superdegree
    if degree > problem.order:
        pressure = project(problem.cells, problem.p_h, degree, 2 * degree) / problem.nu
    pressure = sign * pressure
    pressure[:, 0] = fitted[:, 0]
    count, modes, dim, _ = problem.gradient.shape
    isotropic = np.zeros((count, max(modes, pressure.shape[1]), dim, dim))
    isotropic[:, : pressure.shape[1]] = pressure[..., None, None] * np.eye(dim)
    target = -isotropic
    target[:, :modes] += problem.gradient
    return target, isotropic


def _extend_tractions(problem: Problem, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pseudostress E with the given tractions and none on other facets; and f + div E."""
    cells, boundary, load = problem.cells, problem.boundary, problem.force.copy()
    extension, hybrid = np.zeros_like(target), HybridCells(cells.jacobians, problem.order)
    openings, slips, dim = boundary.openings, boundary.slips, cells.dim
    pushes = (target[slips.owners] @ slips.normals[:, None, :, None])[..., 0]
    pushes = slips.normal_parts(hybrid.tables.traces[slips.corners] @ pushes)
    pieces = cells.pieces
    if not (walled := pieces.hold(boundary.walls.owners)).all():
        # With no wall to take it up, the slip facets must balance the net force.
        net = cells.determinants[:, None] * load[:, 0] / constant_mode(dim)
        net += openings.to_cells(openings.integrals(problem.traction))
        net = pieces.sums(net + slips.to_cells(slips.integrals(pushes))) * ~walled[:, None]
        areas = slips.determinants[:, None, None] * boundary.slip_products / constant_mode(dim - 1)
        shifts = np.linalg.pinv(pieces.sums(areas, slips.owners), rcond=1e-13) @ net[..., None]
        pushes[:, 0] -= (boundary.slip_products @ shifts[pieces.labels[slips.owners]])[..., 0]

    for facets, tractions in ((openings, problem.traction), (slips, pushes)):
        # A hybrid test function's velocity has its normal traces, and a constant divergence.
        dofs = np.zeros((len(facets), dim, len(hybrid.tables.outflow)))
        reference = np.einsum("fab,fb->fa", cells.inverses[facets.owners], facets.normals)
        hybrid.by_facet(dofs)[np.arange(len(facets)), :, facets.corners] = np.einsum(
            "fmi,fa->fima", tractions, reference
        )
        rows = (dofs @ hybrid.tables.velocity.T).reshape(len(facets), dim, target.shape[1], dim)
        extension += facets.to_cells(
            np.einsum("fima,fja->fmij", rows, cells.jacobians[facets.owners])
        )
        outflows = facets.to_cells(facets.integrals(tractions))
        load[:, 0] += outflows / cells.volumes[:, None] / constant_mode(dim)
    return extension, load


def _solve_rows(problem: Problem, target: np.ndarray, load: np.ndarray) -> list[fem.Function]:
    """The rows of the pseudostress over nu."""
    msh, cells, k = problem.cells.msh, problem.cells, problem.order
    elements = [
        basix.ufl.element(family, msh.basix_cell(), j) for family, j in (("BDM", k), ("DG", k - 1))
    ]
    space = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (s, r), (tau, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    # With this weight all blocks scale alike with the size of a cell.
    weight = cell_function(msh, cells.diameters**2 / cells.determinants, "weight")
    a = (ufl.dot(s, tau) + weight * (r * ufl.div(tau) + q * ufl.div(s))) * ufl.dx
    loads = []
    for i in range(cells.dim):
        row = cells.to_function(target[:, :, i], k)
        force = cells.to_function(load[:, :, i], k)
        loads.append((ufl.dot(row, tau) - weight * force * q) * ufl.dx)
    boundary, held = problem.boundary, fem.Function(space).x
    given = cells.facets[boundary.openings.mask | boundary.slips.mask]
    held.array[fem.locate_dofs_topological(space.sub(0), cells.dim - 1, given)] = 1.0
    firsts, walled = cells.pieces.firsts, cells.pieces.hold(boundary.walls.owners)
    held.array[space.sub(1).dofmap.list[firsts[~walled[cells.pieces.labels[firsts]]], 0]] = 1.0
    cells.share(held)
    solutions = problem.solvers.solve_forms(
        a, loads, np.flatnonzero(held.array), "the classical stress"
    )
    return [solution.sub(0) for solution in solutions]
