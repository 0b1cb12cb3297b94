"""One Stokes matrix, solved for any number of loads."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_eqflux.petsc import LU, REFINEMENTS, ConvergenceError, Solvers
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.load import Load
from dolfinx_eqflux.problem.walls import WallValues
from dolfinx_eqflux.stokes import fieldsplit
from dolfinx_eqflux.stokes.constraints import Constraints, wall_velocity
from dolfinx_eqflux.stokes.forms import Forms
from dolfinx_eqflux.stokes.loads import cell_load
from dolfinx_eqflux.stokes.nullspace import NullSpace
from dolfinx_eqflux.stokes.pairs import Pair, taylor_hood
from dolfinx_eqflux.stokes.spaces import Spaces

__all__ = ["StokesSystem"]

# By dimension, the most unknowns that are factorised; in 3D the two solvers are then as fast.
_FACTORISED = {2: 1_000_000, 3: 50_000}
# The most if the iteration fails, as it may on very flat cells.
_RESCUED = {2: 2_000_000, 3: 120_000}
_DIRECT_OPTIONS = {"ksp_type", "pc_type", "pc_factor_mat_solver_type"}
# No iteration takes its residual below this share of the load, in one pass and in two.
_FINEST, _ROUND_OFF = 1e-12, 1e-15
# From this tolerance on, a factorisation's solution needs no refinement.
_UNREFINED = 1e-7


class StokesSystem:
    """The matrix of -div(ν Du) + αu + ∇p and div u on ``cells.msh``. All of it is collective.

    Use it in a ``with`` block, which frees PETSc's objects. Convection is left out.

    Args:
        boundary: The kinds of condition; its data are not used.
        equation: The coefficients.
        solvers: The user's options. ``pc_type="fieldsplit"`` asks for the iteration on any mesh,
            and any other choice of solver for the defaults of a factorisation.
        pair: The elements, or the degree of Taylor-Hood.

    Attributes:
        iterative: Whether it solves by the field split.
    """

    def __init__(
        self, boundary: Boundary, equation: Equation, solvers: Solvers, pair: Pair | int = 2
    ) -> None:
        self._boundary, self._equation, self._solvers = boundary, equation, solvers
        dim = boundary.cells.dim
        self._pair = pair if isinstance(pair, Pair) else taylor_hood(dim, pair)
        self._spaces = Spaces(boundary.cells, self._pair)
        self._forms = Forms(self._spaces, boundary, equation)
        self._constraints = Constraints(self._spaces, boundary)
        self._null = NullSpace(self._spaces, self._forms, boundary, equation)

        size, options = self._spaces.mixed.dofmap.index_map.size_global, solvers.chosen()
        by_size = _DIRECT_OPTIONS.isdisjoint(options)
        self.iterative: bool = (
            size > _FACTORISED[dim] if by_size else options.get("pc_type") == "fieldsplit"
        )
        self._may_factorise = by_size and size <= _RESCUED[dim] and "ksp_max_it" not in options
        self._stack = ExitStack()
        self._inverse: Callable[..., np.ndarray] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._inverse = None

    def solve(
        self,
        load: Load,
        walls: WallValues | None = None,
        tolerance: float = 1e-10,
        guided: np.ndarray | None = None,
    ) -> tuple[fem.Function, fem.Function]:
        """The velocity and the pressure, orthogonal in L² to what the conditions leave free.

        Args:
            load: The force and the traction over ν̄, of any degree for Taylor-Hood. Its work on
                the free motions is dropped.
            walls: The Dirichlet data of a ``Boundary`` with the same walls, or ``None`` for zero.
            tolerance: About the relative error that an iteration leaves in the velocity.
            guided: For a continuous pair, the Legendre coefficients (n, modes, d), at its degree,
                of a continuous field. It gives the directions that slip and parallel facets hold.
        """
        spaces, boundary, pair = self._spaces, self._boundary, self._pair
        fixed, lifting = self._constraints.fixed, fem.Function(spaces.mixed)
        given, values = None, lifting.x.array
        if guided is not None:
            field = spaces.interpolate(guided, pair.degree)
            field[fixed] = 0.0
            owned = field[: spaces.owned]
            values[: spaces.owned] = owned - self._constraints.free_part(owned)
            lifting.x.scatter_forward()
        if walls is not None:
            given, degree = wall_velocity(walls, spaces)
            values[fixed] = spaces.interpolate(given, degree)[fixed]
        vector = self._forms.load(pulled=cell_load(boundary, load, pair), given=given)
        known = fem.dirichletbc(lifting, np.flatnonzero(values).astype(np.int32))
        fem.apply_lifting(vector.array, [self._forms.bilinear], [[known]])
        vector.scatter_reverse(la.InsertMode.add)
        right = self._constraints.free_part(self._null.balanced(vector.array[: spaces.owned]))

        solution = self._constraints.free_part(self._solve(right, tolerance))
        solution = self._null.centred(solution + values[: spaces.owned])
        solution[spaces.pressure.owned] *= self._equation.nu / spaces.scale
        return spaces.velocity.function(solution, "u"), spaces.pressure.function(solution, "p")

    def _solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        inverse = self._inverse = self._inverse or self._invert()
        if not self.iterative:
            return inverse(right, REFINEMENTS * (tolerance < _UNREFINED))
        try:
            return self._iterate(inverse, right, max(tolerance, _FINEST))
        except ConvergenceError as error:
            if not self._may_factorise:
                remedy = "petsc_options={'pc_type': 'lu'} factorises instead."
                raise ConvergenceError(f"{error} {remedy}") from None
        self.__exit__()
        self.iterative = False
        return self._solve(right, tolerance)

    def _iterate(
        self, inverse: Callable[..., np.ndarray], right: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """If a large pressure takes up the tolerance, a second pass gives the velocity its own."""
        solution, comm = inverse(right, tolerance=tolerance), self._spaces.cells.msh.comm
        speed, whole = (
            np.sqrt(comm.allreduce(part @ part))
            for part in (solution[self._spaces.velocity.owned], solution)
        )
        if speed < whole / 10:
            remaining = max(speed / whole, _ROUND_OFF / tolerance, tolerance)
            solution = inverse(right, tolerance=remaining, start=solution)
        return solution

    def _invert(self) -> Callable[..., np.ndarray]:
        walls = fem.dirichletbc(fem.Function(self._spaces.mixed), self._constraints.fixed)
        matrix = assemble_matrix(self._forms.bilinear, bcs=[walls])
        matrix.assemble(matrix.AssemblyType.FLUSH)
        self._null.pin(matrix)
        matrix.assemble()
        matrix = self._constraints.restrict(matrix)
        options, prepare = LU, None
        if self.iterative:
            constants = self._null.pinned_response
            split = fieldsplit.FieldSplit(
                self._spaces, self._forms, self._equation, constants, self._stack
            )
            options, prepare = fieldsplit.OPTIONS, split.prepare
        solver = self._solvers.linear(matrix, "the Stokes problem", options, prepare)
        return self._stack.enter_context(solver)
