"""The global stresses from one positive definite system on the facets.

Cell bubbles are condensed, and an augmented Lagrangian keeps each cell's net flux at zero. The
penalty vanishes on the test functions of the equilibrium, so every iterate is equilibrated.
"""

from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_eqflux.equilibration.hybrid import HybridCells
from dolfinx_eqflux.equilibration.residual import deviator
from dolfinx_eqflux.petsc import CHOLESKY, linear_solver
from dolfinx_eqflux.problem.problem import Problem

__all__ = ["equilibrate_hybridised"]

_PENALTY = 1e5
_MOST_STEPS = 30
_TOLERANCE = 1e-11
_CHUNK = 512


def equilibrate_hybridised(
    problem: Problem, *, mcs: bool, petsc_options: dict[str, Any] | None
) -> np.ndarray:
    """The stress over nu, (n, modes, d, d): s + Gx, where (s + Gx, Gy) = (f, y) for all tests y.

    With s = dev ∇u_h it is the equilibrated stress nearest to ∇u_h. With s = 0 it is the MCS
    Stokes stress.
    """
    cells = problem.cells
    hybrid = HybridCells(cells.jacobians, problem.order)
    count, modes, dim = problem.load.shape
    bubbles, size = hybrid.tables.num_bubbles, hybrid.tables.traces.shape[1] * dim
    facet_map = problem.msh.topology.index_map(dim - 1)
    vector, owned = la.vector(facet_map, size), facet_map.size_local * size
    dofs = (cells.facets[..., None] * size + np.arange(size)).reshape(count, (dim + 1) * size)
    free = ~np.repeat(cells.wall, size, axis=1)

    load = hybrid.test_vector(problem.load, np.eye(modes)[None])[:, 0]
    flux = hybrid.outflow(np.arange(count))[:, bubbles:] * free / hybrid.roots[:, 0]

    inverse = np.empty((count, bubbles, bubbles))
    coupling = np.empty((count, bubbles, dofs.shape[1]))
    total = facet_map.size_global * size
    matrix = PETSc.Mat().createAIJ(
        [(owned, total)] * 2,
        bsize=size,
        nnz=(min(owned, (2 * dim + 1) * size), min(total - owned, 2 * dim * size)),
        comm=problem.comm,
    )
    numbers = facet_map.local_to_global(cells.facets.ravel()).reshape(-1, dim + 1)
    for start in range(0, count, _CHUNK):
        chunk = np.arange(start, min(start + _CHUNK, count))
        full = hybrid.stiffness(chunk)
        inverse[chunk] = np.linalg.inv(full[:, :bubbles, :bubbles])
        coupling[chunk] = inverse[chunk] @ full[:, :bubbles, bubbles:]
        condensed = full[:, bubbles:, bubbles:] - full[:, bubbles:, :bubbles] @ coupling[chunk]
        # Wall dofs keep only their diagonal.
        condensed *= free[chunk, :, None] & free[chunk, None] | np.eye(dofs.shape[1], dtype=bool)
        condensed += _PENALTY * flux[chunk, :, None] * flux[chunk, None]
        rows = numbers[chunk].astype(PETSc.IntType)
        matrix.setValuesBlockedRCV(rows, rows, condensed.reshape(len(chunk), -1), addv=True)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)

    stress = deviator(problem.gradient[:, :modes]) * hybrid.roots[..., None] * (not mcs)
    outflow, pressure, previous = np.zeros(count), np.zeros(count), np.inf
    with linear_solver(matrix, "the global stress", CHOLESKY, petsc_options) as solve:
        # Each step solves for a correction, so it also refines away the penalty's round-off.
        for step in range(_MOST_STEPS):
            residual = load - hybrid.test_tensor(stress)
            inner, outer = residual[:, :bubbles, None], residual[:, bubbles:]
            outer -= (coupling.mT @ inner)[..., 0] + (pressure + _PENALTY * outflow)[:, None] * flux
            vector.array[:] = np.bincount(dofs[free], outer[free], len(vector.array))
            vector.scatter_reverse(la.InsertMode.add)
            vector.array[:owned] = solve(vector.array[:owned])
            vector.scatter_forward()
            on_facets = (vector.array[dofs] * free)[..., None]
            x = np.concatenate([inverse @ inner - coupling @ on_facets, on_facets], axis=1)[..., 0]
            update = hybrid.gradient(x)
            stress += update
            outflow += (flux * x[:, bubbles:]).sum(axis=1)
            pressure += _PENALTY * outflow
            change = problem.norm(update)
            if change <= _TOLERANCE * problem.norm(stress) or (step > 1 and change >= previous):
                break
            previous = change
    return deviator(stress) / hybrid.roots[..., None]
