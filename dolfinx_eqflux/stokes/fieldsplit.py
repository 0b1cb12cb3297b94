"""A preconditioner whose cost grows only like the number of cells.

It is the upper triangular block factorisation of [[A, Bᵀ], [B, 0]]. For A it takes one multigrid
cycle: a smoother on the pair's own dofs, then GAMG on the continuous linear fields, which every
pair contains. For the inverse of the Schur complement it takes M⁻¹ + (B D⁻¹ Bᵀ)⁻¹, where M is
the pressure's mass matrix over ν, and D is the diagonal of the velocity's, times α.
"""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, interpolation_matrix
from petsc4py import PETSc

from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.stokes.forms import Forms
from dolfinx_eqflux.stokes.spaces import Spaces

__all__ = ["OPTIONS", "FieldSplit"]

# With the preconditioner on the left, the residual is about the error, whatever ν's contrast.
OPTIONS = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1500,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_u_pc_type": "mg",
    "fieldsplit_u_pc_mg_levels": 2,
    "fieldsplit_u_mg_levels_ksp_type": "chebyshev",
    "fieldsplit_u_mg_levels_ksp_max_it": 2,
    "fieldsplit_u_mg_levels_pc_type": "sor",
    "fieldsplit_u_mg_coarse_pc_type": "gamg",
    "fieldsplit_u_mg_coarse_pc_gamg_threshold": 0.01,
    "fieldsplit_u_mg_coarse_mg_levels_pc_type": "sor",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "python",
}
# Up to this α L²/ν, with L the domain's extent, viscosity rules every mode of the pressure.
_VISCOUS = 10.0
# The share of its diagonal that makes B D⁻¹ Bᵀ regular in a closed domain.
_SHIFT = 1e-8


class FieldSplit:
    """Sets the preconditioner up, and then serves as its block for the pressure.

    Args:
        spaces: The pair's.
        forms: Its forms.
        equation: Their coefficients.
        constants: From a load on the pressure, the response of its pinned constants.
        stack: Destroys the PETSc objects when it closes.
    """

    def __init__(
        self,
        spaces: Spaces,
        forms: Forms,
        equation: Equation,
        constants: Callable[[np.ndarray], np.ndarray],
        stack: ExitStack,
    ) -> None:
        self._spaces, self._forms, self._equation = spaces, forms, equation
        self._constants, self._stack, self._comm = constants, stack, spaces.cells.msh.comm
        self._inverses: list[PETSc.PC] = []

    def prepare(self, pc: PETSc.PC) -> None:
        """Give a preconditioner with ``OPTIONS`` its fields and its matrices."""
        spaces, matrix = self._spaces, self._own(pc.getOperators()[0])
        first = matrix.getOwnershipRange()[0]
        u, p = (
            self._own(PETSc.IS().createGeneral(first + dofs.astype(PETSc.IntType), self._comm))
            for dofs in (spaces.velocity.owned, spaces.pressure.owned)
        )
        u.setBlockSize(spaces.velocity.space.dofmap.bs)
        pc.setFieldSplitIS(("u", u), ("p", p))
        pc.setUp()
        velocity, pressure = (self._own(self._own(ksp).pc) for ksp in pc.getFieldSplitSubKSP())
        if velocity.getType() == "mg":
            self._coarsen(velocity)
        if pressure.getType() == "python":
            self._add_inverse(self._assembled(self._forms.pressure_mass()), "bjacobi")
            self._add_drag(matrix, u, p)
            pressure.setPythonContext(self)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc's call for the inverse of the Schur complement -B A⁻¹ Bᵀ."""
        total = self._constants(load.array_r)
        for inverse in self._inverses:
            inverse.apply(load, solution)
            total += solution.array_r
        solution.array[:] = -total

    def _coarsen(self, cycle: PETSc.PC) -> None:
        cells, dim = self._spaces.cells, self._spaces.cells.dim
        linear = fem.functionspace(cells.msh, ("P", 1, (dim,)))
        prolongation = self._own(interpolation_matrix(linear, self._spaces.velocity.space))
        prolongation.assemble()
        coarse = self._own(self._own(cycle.getOperators()[0]).ptap(prolongation))
        coarse.setBlockSize(dim)

        points = linear.tabulate_dof_coordinates()[: linear.dofmap.index_map.size_local, :dim]
        points, eye = (points - cells.box.mean(axis=0)) / cells.extent, np.eye(dim)
        motions = [np.broadcast_to(a, points.shape) for a in eye]
        for a, b in itertools.combinations(eye, 2) if self._equation.symmetric else ():
            motions.append(points @ (np.outer(a, b) - np.outer(b, a)))
        values = np.array([motion.ravel() for motion in motions])
        values = np.linalg.inv(np.linalg.cholesky(self._comm.allreduce(values @ values.T))) @ values
        vectors = [self._own(coarse.createVecRight()) for _ in values]
        for vector, row in zip(vectors, values, strict=True):
            vector.array[:] = row
        coarse.setNearNullSpace(self._own(PETSc.NullSpace().create(False, vectors, self._comm)))
        cycle.setMGInterpolation(1, prolongation)
        self._own(cycle.getMGCoarseSolve()).setOperators(coarse)

    def _add_drag(self, matrix: PETSc.Mat, u: PETSc.IS, p: PETSc.IS) -> None:
        """The term that keeps the iterations few where α rules, as it does in Darcy's law."""
        spaces, reaction = self._spaces, self._equation.reaction
        floor = _VISCOUS * self._equation.viscosity.means / spaces.cells.extent**2
        if reaction is None or self._comm.allreduce(bool((reaction.means < floor).all()), MPI.LAND):
            return
        with ExitStack() as stack:
            drag = self._assembled(self._forms.drag(floor), stack)
            diagonal = self._own(drag.getDiagonal(), stack)
            divergence = self._own(matrix.createSubMatrix(p, u), stack)
            roots = self._own(divergence.createVecRight(), stack)
            roots.array[:] = diagonal.array_r[spaces.velocity.owned] ** -0.5
            divergence.diagonalScale(None, roots)
            gradient = self._own(divergence.transpose(PETSc.Mat()), stack)
            laplacian = self._own(divergence.matMult(gradient))
        diagonal = self._own(laplacian.getDiagonal())
        diagonal.scale(1 + _SHIFT)
        laplacian.setDiagonal(diagonal)
        self._add_inverse(laplacian, "gamg")

    def _add_inverse(self, matrix: PETSc.Mat, kind: str) -> None:
        inverse = self._own(PETSc.PC().create(self._comm))
        # Without a prefix, it would read the options of the user's own solver.
        inverse.setOptionsPrefix(f"eqflux_schur_{kind}_")
        inverse.setOperators(matrix)
        inverse.setType(kind)
        inverse.setFromOptions()
        self._inverses.append(inverse)

    def _assembled(self, form: fem.Form, stack: ExitStack | None = None) -> PETSc.Mat:
        matrix = self._own(assemble_matrix(form), stack)
        matrix.assemble()
        return matrix

    def _own(self, petsc_object: Any, stack: ExitStack | None = None) -> Any:
        (stack or self._stack).callback(petsc_object.destroy)
        return petsc_object
