"""The paper's singular flow on the L-shaped domain, and its adaptive loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from flows import Flow, mesh_from_arrays, squared_error

import dolfinx_eqflux as eqflux

ALPHA = 0.544483736782463929  # The least root of sin(3πα/2) = α.


def six_cells(comm: MPI.Comm) -> mesh.Mesh:
    """(-1, 1)² less its fourth quadrant, as a fan around the corner."""
    rim = [[1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1]]
    cells = np.array([[0, i, i + 1] for i in range(1, 7)])
    return mesh_from_arrays(comm, np.array([[0.0, 0.0], *rim]), cells)


def corner_flow(msh: mesh.Mesh, nu: float) -> Flow:
    """Verfürth's solution, with the pressure sin(πxy) on top."""
    x, y = ufl.SpatialCoordinate(msh)
    # Measuring from the bisector puts the angle's cut into the missing quadrant.
    r, angle = ufl.sqrt(x**2 + y**2), 3 * np.pi / 4 + ufl.atan2(-x - y, y - x)

    def wave(k: float, derivative: int) -> ufl.core.expr.Expr:
        phase = k * angle + derivative * np.pi / 2
        return k**derivative * (ufl.sin(phase) * np.cos(1.5 * np.pi * ALPHA) / k - ufl.cos(phase))

    psi = [wave(ALPHA + 1, j) - wave(ALPHA - 1, j) for j in range(4)]
    radial = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    u = r**ALPHA * (psi[1] * radial - (1 + ALPHA) * psi[0] * ufl.perp(radial))
    viscosity, smooth = fem.Constant(msh, float(nu)), ufl.sin(np.pi * x * y)
    p = -viscosity * r ** (ALPHA - 1) * ((1 + ALPHA) ** 2 * psi[1] + psi[3]) / (1 - ALPHA)
    return Flow(u, p + smooth, ufl.grad(smooth), viscosity)


def corner_error(flow: Flow, u_h: fem.Function, degree: int = 20) -> float:
    """‖∇(u - u_h)‖. Cells at the corner take a rule that is graded towards it."""
    msh = u_h.function_space.mesh
    corners = msh.geometry.x[msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]]
    at_corner = ~corners.any(axis=2)
    away = np.flatnonzero(~at_corner.any(axis=1)).astype(np.int32)
    total = squared_error(flow, u_h, away, *basix.make_quadrature(msh.basix_cell(), degree))

    points, weights = basix.make_quadrature(basix.CellType.quadrilateral, 2 * degree)
    s, t = points.T
    # With the distance s² the integrand is smooth enough. FFCx would round nearer points off.
    hats, weights = np.array([1 - s**2, s**2 * (1 - t), s**2 * t]), 2 * s**3 * weights
    for vertex in range(3):
        cells = np.flatnonzero(at_corner[:, vertex]).astype(np.int32)
        total += squared_error(flow, u_h, cells, np.roll(hats, vertex, 0)[1:].T.copy(), weights)
    return float(np.sqrt(msh.comm.allreduce(total)))


@dataclass(frozen=True)
class Step:
    """One mesh of the loop, with the estimate that steers it."""

    cells: int
    error: float
    estimate: eqflux.ErrorEstimate
    problem: dict[str, Any]  # The arguments of estimate_error, for other estimates.


def adapt(comm: MPI.Comm, pair: str, nu: float, most_cells: int, **options: Any) -> Iterator[Step]:
    """Solve, estimate, mark and refine. ``options`` go to ``estimate_error``."""
    macro = six_cells(comm)
    while True:
        # Refinement would destroy a barycentric split, so Scott-Vogelius splits each mesh anew.
        msh = eqflux.barycentric_refine(macro) if pair == "SV" else macro
        flow = corner_flow(msh, nu)
        data = {"f": flow.f, "nu": nu, "boundary": [eqflux.Dirichlet(flow.u)]}
        u_h, p_h = eqflux.solve_stokes(msh, pair=pair, **data)
        estimate = eqflux.estimate_error(u_h, p_h, **data, **options)

        cells = msh.topology.index_map(2).size_global
        yield Step(cells, corner_error(flow, u_h), estimate, {"u_h": u_h, "p_h": p_h} | data)
        if cells >= most_cells:
            return
        indicators = estimate.indicators
        if pair == "SV":
            indicators = eqflux.macro_indicators(macro, indicators)
        macro, _ = eqflux.refine(macro, eqflux.mark(indicators))
