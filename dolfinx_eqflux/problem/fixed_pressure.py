"""Open sides on which ``bcs`` fix the pressure.

That states the traction -pn only in some forms, such as those of splitting schemes. The residual
on the hat functions tells whether u_h and p_h come from one of them.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.cells.projection import project
from dolfinx_eqflux.elements.polynomials import constant_mode, hat_coefficients, hats, quadrature
from dolfinx_eqflux.findings import Assumption, Finding
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.held import Held
from dolfinx_eqflux.problem.traces import trace

__all__ = ["read_pressure"]

# The pressure fits if it explains the residual to within this share.
_FIT = 0.25
# Below this share of its push on the sides, the pressure is constant and has no sign to find.
_CONSTANT = 1e-10


def read_pressure(
    u_h: fem.Function,
    p_h: fem.Function,
    force: ufl.core.expr.Expr | None,
    equation: Equation,
    held: Held,
    sides: Facets,
) -> tuple[ufl.core.expr.Expr | float, list[Finding]]:
    """The pressure that acts on the open ``sides``, on which it is fixed. Collective."""
    cells, comm, dim = sides.cells, sides.cells.msh.comm, sides.cells.dim
    rule = 2 * u_h.ufl_element().embedded_superdegree + 2
    points, weights = quadrature(dim - 1, rule)
    pushes = (
        hats(points).T
        * weights
        @ (trace(held.data, sides, points)[..., None] * sides.areas(points))
    )
    read = Finding("bcs fix the pressure on an open side. That was read as Pressure(p, facets).")
    if not comm.allreduce(float(np.abs(pushes).sum())):
        return 0.0, [read]
    pushes = cells.sums(0, cells.local_vertices[sides.vertices], pushes)

    def on_hats(tensor: ufl.core.expr.Expr) -> np.ndarray:
        """(tensor, ∇φ) for each hat function φ and direction."""
        means = project(cells, tensor, 0, rule)[:, 0] / constant_mode(dim)
        return cells.sums(0, cells.local_vertices, -cells.normals() @ means.mT)

    strain = ufl.grad(u_h) + ufl.grad(u_h).T if equation.symmetric else ufl.grad(u_h)
    viscous = equation.nu * on_hats(equation.viscosity.expr * strain)
    if force is not None:
        unbalanced = equation.less_drag(equation.less_inertia(force, u_h), u_h)
        loads = hat_coefficients(dim) @ project(cells, unbalanced, 1, rule)
        viscous -= cells.sums(0, cells.local_vertices, loads * cells.determinants[:, None, None])
    pressure = on_hats(p_h * ufl.Identity(dim))

    def dot(a: np.ndarray, b: np.ndarray, chosen: np.ndarray) -> float:
        owned = cells.msh.topology.index_map(0).size_local
        return comm.allreduce(float((a * b)[:owned][chosen[:owned]].sum()))

    inner = ~Facets(cells, cells.exterior).touched_vertices()
    # Only the normal traction is tested, and only where no other condition has a part in it.
    alone = ~Facets(cells, cells.exterior & ~sides.mask).touched_vertices()
    scale, factor = dot(pushes, pushes, alone), 1.0
    if (square := dot(pressure, pressure, inner)) > _CONSTANT**2 * scale:
        factor = dot(viscous, pressure, inner) / square
    sign = float(np.sign(factor))
    explained = dot(pressure - sign * viscous, pushes, alone)
    if abs(factor - sign) <= _FIT and scale and abs(explained - scale) <= _FIT * scale:
        return sign * held.data, [read]
    note = (
        "bcs fix the pressure on an open side, but the solution does not have the traction -pn "
        "there, so it was read as free of traction. State the side with Pressure or Traction in "
        "boundary= for a guarantee."
    )
    return 0.0, [Finding(note, Assumption.STATED)]
