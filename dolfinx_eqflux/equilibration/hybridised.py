"""The global stresses from one positive definite system on the facets.

Cell bubbles are condensed, and an augmented Lagrangian keeps each cell's net flux at zero. The
penalty vanishes on the test functions of the equilibrium, so every iterate is equilibrated.
"""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_eqflux.elements.polynomials import padded, traces
from dolfinx_eqflux.equilibration.aim import Aim
from dolfinx_eqflux.equilibration.galerkin import Hats
from dolfinx_eqflux.equilibration.residual import Equilibrium, deviator
from dolfinx_eqflux.equilibration.weak_gradient import HybridCells
from dolfinx_eqflux.petsc import CHOLESKY
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["equilibrate_hybridised"]

_PENALTY = 1e5
_MOST_STEPS = 30
_TOLERANCE = 1e-11
_CHUNK = 512


def equilibrate_hybridised(problem: Problem, hats: Hats, aim: Aim, mcs: bool) -> Equilibrium:
    """The state s + (νGx, x) that balances the load of each test function. Collective.

    With s the aim, it is the equilibrium nearest to that. If s is the weak gradient of u_h's
    boundary values alone, it is the MCS Stokes stress.
    """
    cells, freedom = problem.cells, problem.boundary.facet_freedom
    hybrid = HybridCells(cells.jacobians, problem.order, hats.weights, hats.masses)
    count, _, dim = aim.force.shape
    bubbles, facet_modes = hybrid.tables.num_bubbles, hybrid.tables.traces.shape[1]
    load, stiffness = hybrid.test_load(aim), hats.weights
    if hats.masses is not None:
        stiffness = stiffness + hats.masses / (cells.inverses**2).sum(axis=(1, 2))
    flux = (
        hybrid.outflow(np.arange(count))[:, bubbles:]
        * np.sqrt(stiffness / cells.determinants)[:, None]
    )
    matrix, inverse, coupling = _condense(problem, hybrid, flux, hats.floating)

    if mcs:
        values = _boundary_values(problem, hybrid)
        outflow, stress = (flux * values[:, bubbles:]).sum(axis=1), hybrid.state(values)
    else:
        outflow, stress = np.zeros(count), hybrid.pack(deviator(aim.stress), None)
    pressure, previous = np.zeros(count), np.inf
    vector = cells.entity_vector(dim - 1, facet_modes * dim)
    by_facet, owned = vector.array.reshape(-1, facet_modes, dim), vector.index_map.size_local
    with problem.solvers.linear(matrix, "the global stress", CHOLESKY) as solve:
        # Each step solves for a correction, so it also refines away the penalty's round-off.
        for step in range(_MOST_STEPS):
            residual = load - hybrid.test_state(stress)
            inner, outer = residual[:, :bubbles, None], residual[:, bubbles:]
            outer -= (coupling.mT @ inner)[..., 0] + (pressure + _PENALTY * outflow)[:, None] * flux
            right = cells.sums(dim - 1, cells.facets, hybrid.by_facet(residual)) @ freedom
            by_facet[:owned] = solve(right[:owned].ravel()).reshape(-1, facet_modes, dim)
            vector.scatter_forward()
            on_facets = (by_facet @ freedom)[cells.facets].reshape(*flux.shape, 1)
            x = np.concatenate([inverse @ inner - coupling @ on_facets, on_facets], axis=1)[..., 0]
            outflow += (flux * x[:, bubbles:]).sum(axis=1)
            update = hybrid.state(x)
            stress += update
            pressure += _PENALTY * outflow
            change = problem.norm(update)
            if change <= _TOLERANCE * problem.norm(stress) or (step > 1 and change >= previous):
                break
            previous = change
    stress, drift = hybrid.unpack(stress)
    return Equilibrium(deviator(stress), drift)


def _condense(
    problem: Problem, hybrid: HybridCells, flux: np.ndarray, floating: np.ndarray
) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
    """The penalised matrix on the facets; and K_bb⁻¹ and K_bb⁻¹ K_bf for each cell's bubbles b."""
    cells, boundary, dim = problem.cells, problem.boundary, hybrid.dim
    (count, width), bubbles = flux.shape, hybrid.tables.num_bubbles
    facet_map, size = cells.msh.topology.index_map(dim - 1), width // (dim + 1)
    owned, total = facet_map.size_local * size, facet_map.size_global * size
    matrix = PETSc.Mat().createAIJ(
        [(owned, total)] * 2,
        bsize=size,
        nnz=(min(owned, (2 * dim + 1) * size), min(total - owned, 2 * dim * size)),
        comm=problem.comm,
    )
    numbers = facet_map.local_to_global(cells.facets.ravel()).reshape(-1, dim + 1)
    inverse, coupling = np.empty((count, bubbles, bubbles)), np.empty((count, bubbles, width))
    freedom = boundary.facet_freedom
    for start in range(0, count, _CHUNK):
        chunk = np.arange(start, min(start + _CHUNK, count))
        full = hybrid.stiffness(chunk)
        inverse[chunk] = np.linalg.inv(full[:, :bubbles, :bubbles])
        coupling[chunk] = inverse[chunk] @ full[:, :bubbles, bubbles:]
        condensed = full[:, bubbles:, bubbles:] - full[:, bubbles:, :bubbles] @ coupling[chunk]
        typical = condensed[:, 0, 0].copy()
        condensed += _PENALTY * flux[chunk, :, None] * flux[chunk, None]
        # Held directions keep only a diagonal. The mean on one facet fixes constant velocities.
        for cell in np.flatnonzero(cells.exterior[chunk].any(axis=1)):
            blocks = np.repeat(freedom[cells.facets[chunk[cell]]], size // dim, axis=0)
            free = scipy.linalg.block_diag(*blocks)
            condensed[cell] = free @ condensed[cell] @ free + typical[cell] * (np.eye(width) - free)
        firsts = np.flatnonzero(np.isin(chunk, cells.pieces.firsts))
        pinned = floating[cells.pieces.labels[chunk[firsts]]]
        condensed[firsts, :dim, :dim] += typical[firsts, None, None] * pinned
        rows = numbers[chunk].astype(PETSc.IntType)
        matrix.setValuesBlockedRCV(rows, rows, condensed.reshape(len(chunk), -1), addv=True)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix, inverse, coupling


def _boundary_values(problem: Problem, hybrid: HybridCells) -> np.ndarray:
    """The dofs (n, dofs) of π_k u_h on the walls, and zero elsewhere."""
    walls, degree = problem.boundary.walls, problem.velocity_degree
    values = np.zeros((len(walls.mask), len(hybrid.tables.outflow)))
    modes = hybrid.tables.traces.shape[1]
    on_walls = traces(hybrid.dim, degree)[walls.corners] @ problem.velocity[walls.owners]
    hybrid.by_facet(values)[walls.mask] = padded(on_walls[:, :modes], modes)
    return values
