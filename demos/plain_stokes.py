"""Stokes solves in plain DOLFINx, as users write them: input for the tests and the benchmarks."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 80,
    "mat_mumps_icntl_24": 1,
    "ksp_error_if_not_converged": True,
}


def taylor_hood(msh: mesh.Mesh, degree: int = 2) -> fem.FunctionSpace:
    """The mixed space."""
    cell, shape = msh.basix_cell(), (msh.topology.dim,)
    velocity = basix.ufl.element("P", cell, degree, shape=shape)
    pressure = basix.ufl.element("P", cell, degree - 1)
    return fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))


def dirichlet(
    part: fem.FunctionSpace, g: Any = None, facets: np.ndarray | None = None
) -> fem.DirichletBC:
    """Set a subspace to an expression, or to zero, on some facets or on the whole boundary."""
    topology, collapsed = part.mesh.topology, part.collapse()[0]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology) if facets is None else facets
    values = fem.Function(collapsed)
    if g is not None:
        values.interpolate(fem.Expression(g, collapsed.element.interpolation_points))
    dofs = fem.locate_dofs_topological((part, collapsed), topology.dim - 1, facets)
    return fem.dirichletbc(values, dofs, part)


def solve(
    space: fem.FunctionSpace,
    f: Any,
    bcs: list[fem.DirichletBC],
    extra: Callable[..., ufl.Form] | None = None,
    options: dict[str, Any] = MUMPS,
) -> fem.Function:
    """Solve with nu = 1. ``extra(u, p, v, q)`` is added to the residual."""
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    integrand = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    residual = integrand * ufl.dx - ufl.dot(f, v) * ufl.dx
    if extra is not None:
        residual += extra(u, p, v, q)
    return LinearProblem(
        *ufl.system(residual), bcs=bcs, petsc_options_prefix="plain_", petsc_options=options
    ).solve()
