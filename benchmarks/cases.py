"""The problems that are timed. Each has a solve in plain DOLFINx, and estimates of its solution.

``Walls`` and ``Inflow`` also run under older revisions, so they use only the first release's calls.
"""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from flows import perturbed_mesh, smooth_flow
from plain_stokes import MUMPS, dirichlet, solve, taylor_hood

import dolfinx_eqflux as eqflux

MINRES = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-9,
    "ksp_error_if_not_converged": True,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
}


class Walls:
    """The paper's smooth flow with Taylor-Hood, on a perturbed mesh with n cells a side."""

    def __init__(self, dim: int, n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.msh = self.create_mesh(comm, dim, n)
        self.x, self.flow = ufl.SpatialCoordinate(self.msh), smooth_flow(self.msh, 1.0)

    def create_mesh(self, comm: MPI.Comm, dim: int, n: int) -> mesh.Mesh:
        """The mesh."""
        return perturbed_mesh(comm, dim, n)

    def solve(self) -> None:
        """Set up, assemble and solve with MUMPS."""
        space = taylor_hood(self.msh)
        self.w = solve(space, self.flow.f, [dirichlet(space.sub(0))])

    def minres(self) -> None:
        """The same by MINRES, with GAMG for the velocity and Jacobi for the pressure's mass."""
        elements = taylor_hood(self.msh).ufl_element().sub_elements
        spaces = [fem.functionspace(self.msh, element) for element in elements]
        (u, p), (v, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
        viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        facets = mesh.exterior_facet_indices(self.msh.topology)
        walls = fem.locate_dofs_topological(spaces[0], len(self.x) - 1, facets)
        problem = LinearProblem(
            [[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]],
            [ufl.dot(self.flow.f, v) * ufl.dx, ufl.ZeroBaseForm((q,))],
            bcs=[fem.dirichletbc(np.zeros(len(self.x)), walls, spaces[0])],
            P=[[viscous, None], [None, p * q * ufl.dx]],
            kind="nest",
            petsc_options_prefix="minres_",
            petsc_options=MINRES,
        )
        blocks = problem.solver.getPC().getFieldSplitSubKSP()
        for block, kind in zip(blocks, ("gamg", "jacobi"), strict=True):
            block.setType("preonly")
            block.getPC().setType(kind)
        problem.solve()

    def interpolate(self) -> None:
        """Stand in for a solve that would not fit. It is no Galerkin solution, so it costs more."""
        self.w = fem.Function(taylor_hood(self.msh))
        for part, exact in zip(self.w.split(), (self.flow.u, self.flow.p), strict=True):
            points = part.function_space.element.interpolation_points
            part.interpolate(fem.Expression(exact, points))

    def default(self, **options: Any) -> Any:
        """The whole public call."""
        return eqflux.estimate_error(*self.w.split(), self.flow.f, nu=1.0, **options)

    def paper(self) -> Any:
        """With the paper's settings."""
        return self.default(sweeps=0, constants="unit", inf_sup=0.3)

    def least(self) -> Any:
        """With the global method."""
        return self.default(method="global")

    def lower(self) -> Any:
        """With the lower bound."""
        return self.default(lower=True)

    def quantity(self) -> Any:
        """With one enclosure, whose adjoint problem the call solves."""
        weight = ufl.as_vector([self.x[1]] + [0 * self.x[0]] * (len(self.x) - 1))
        return self.default(quantities={"moment": eqflux.Integral(weight)})


class Inflow(Walls):
    """The same plus a potential flow, so that the boundary data are no polynomial."""

    @property
    def data(self) -> ufl.core.expr.Expr:
        """The velocity on the boundary."""
        return ufl.grad(ufl.exp(self.x[0]) * ufl.sin(self.x[1])) / 50

    def solve(self) -> None:
        """With the interpolated data."""
        space = taylor_hood(self.msh)
        self.w = solve(space, self.flow.f, [dirichlet(space.sub(0), self.data)])

    def default(self, **options: Any) -> Any:
        """With the exact data."""
        return super().default(boundary=[eqflux.Dirichlet(self.data, None)], **options)


class Symmetric(Walls):
    """A symmetric stress and a viscosity that varies a hundredfold, read from the forms."""

    def solve(self) -> None:
        """With MUMPS."""
        space, nu = taylor_hood(self.msh), ufl.exp(np.log(100.0) * self.x[1])
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        viscous = 2 * nu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        a = (viscous - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
        load = ufl.cos(np.pi * self.x[0]) * ufl.sin(np.pi * self.x[1]) * v[1] * ufl.dx
        self.equation, self.bcs = a == load, [dirichlet(space.sub(0))]
        self.w = LinearProblem(
            a, load, bcs=self.bcs, petsc_options_prefix="plain_", petsc_options=MUMPS
        ).solve()

    def default(self, **options: Any) -> Any:
        """By ``certify``."""
        return eqflux.certify(self.equation, self.w, self.bcs, **options)


class Straight(Walls):
    """A stirred ring or pipe with about as many cells, all of them straight."""

    degree = 1

    def __init__(self, dim: int, n: int) -> None:
        super().__init__(dim, n)
        x = self.x
        force = ufl.as_vector([-x[1] * x[0] ** 2, x[0], x[0] * x[1]][:dim])
        self.flow = replace(self.flow, f=force)

    def create_mesh(self, comm: MPI.Comm, dim: int, n: int) -> mesh.Mesh:
        """With the nodes of its geometry on the circles, and all others on straight edges."""
        from shapes import annulus  # noqa: PLC0415 - Older revisions have none.

        cell = "triangle" if dim == 2 else "tetrahedron"
        msh = annulus(comm, cell, n // 2, 2 ** (dim - 1) * n, self.degree)
        points, nodes = msh.geometry.x, msh.geometry.dofmaps[0]
        reference = msh.ufl_domain().ufl_coordinate_element().basix_element.points
        straight = np.c_[1 - reference.sum(axis=1), reference] @ points[nodes[:, : dim + 1]]
        inner = np.abs(np.hypot(points[:, 0], points[:, 1]) - 1.5)[nodes] < 0.5 - 1e-9
        points[nodes[inner]] = straight[inner]
        return msh


class Curved(Straight):
    """The same, with quadratic cells along the round walls."""

    degree = 2


class Quadrilaterals(Walls):
    """Q2-Q1 on squares or cubes."""

    def create_mesh(self, comm: MPI.Comm, dim: int, n: int) -> mesh.Mesh:
        """The unit square or cube."""
        if dim == 2:
            return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
        return mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)


class Hdiv(Walls):
    """BDM₂ with interior penalty."""

    def solve(self) -> None:
        """With MUMPS."""
        cell = self.msh.basix_cell()
        elements = [basix.ufl.element("BDM", cell, 2), basix.ufl.element("DG", cell, 1)]
        space = fem.functionspace(self.msh, basix.ufl.mixed_element(elements))
        n, h = ufl.FacetNormal(self.msh), ufl.CellDiameter(self.msh)

        def penalty(u: Any, _p: Any, v: Any, _q: Any) -> ufl.Form:
            def terms(jump: Any, mean: Any, size: Any) -> Any:
                ju, jv = jump(ufl.outer(u, n)), jump(ufl.outer(v, n))
                fluxes = ufl.inner(mean(ufl.grad(u)), jv) + ufl.inner(ju, mean(ufl.grad(v)))
                return 40 / size * ufl.inner(ju, jv) - fluxes

            inside = terms(lambda t: 2 * ufl.avg(t), ufl.avg, ufl.avg(h))
            return inside * ufl.dS + terms(lambda t: t, lambda t: t, h) * ufl.ds

        self.w = solve(space, self.flow.f, [dirichlet(space.sub(0))], penalty)


CASES = {
    case.__name__.lower(): case
    for case in (Walls, Inflow, Symmetric, Straight, Curved, Quadrilaterals, Hdiv)
}
