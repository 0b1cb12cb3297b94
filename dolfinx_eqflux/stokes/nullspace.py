"""What the conditions leave undetermined on each piece: rigid motions and a constant pressure."""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_eqflux.elements.polynomials import hat_coefficients, num_modes, padded
from dolfinx_eqflux.problem.boundary import Boundary
from dolfinx_eqflux.problem.equation import Equation
from dolfinx_eqflux.problem.motions import Motions, free_motions
from dolfinx_eqflux.stokes.forms import Forms
from dolfinx_eqflux.stokes.spaces import Spaces

__all__ = ["NullSpace"]


class NullSpace:
    """The null vectors of the saddle point matrix. Making one is collective.

    Pieces share no dofs, so one array holds a null vector of each. The last is the pressure's.
    """

    def __init__(
        self, spaces: Spaces, forms: Forms, boundary: Boundary, equation: Equation
    ) -> None:
        cells, pieces, owned = spaces.cells, spaces.cells.pieces, spaces.owned
        self._spaces, self._viscosities = spaces, equation.viscosity.means
        dofs = spaces.mixed.dofmap.list[: len(pieces.labels)]
        labels = spaces.sums(dofs, np.broadcast_to(pieces.labels[:, None], dofs.shape))
        labels = np.rint(labels / spaces.sums(dofs, 1.0).clip(1)).astype(np.intp)
        self._labels = labels[:owned]

        motions = free_motions(boundary, equation)
        fields, self._counts = _motion_fields(motions), motions.counts
        levels = boundary.closed / np.sqrt(pieces.sums(cells.volumes))
        constant = np.zeros(len(labels))
        constant[spaces.pressure.dofs] = levels[labels[spaces.pressure.dofs]]
        vectors = [spaces.interpolate(field, cells.geometry_degree) for field in fields]
        self._vectors = np.array([*vectors, constant])
        # Their products with these give the L² products with the null functions.
        duals = [*map(forms.load, fields), forms.load(source=levels[pieces.labels])]
        for dual in duals:
            dual.scatter_reverse(la.InsertMode.add)
        self._duals = np.array([dual.array[:owned] for dual in duals])
        grams = np.stack([self._products(self._vectors, dual) for dual in self._duals], axis=1)
        self._inverse_grams = np.linalg.pinv(grams)

        # On its first cell, each piece gets a pressure mass of about the Schur complement's size.
        masses = cells.volumes / self._viscosities / spaces.scale**2
        self._masses = pieces.sums(masses[pieces.firsts], pieces.firsts) * boundary.closed

    def pin(self, matrix: PETSc.Mat) -> None:
        """Add terms that make the matrix regular, on one cell of each piece.

        For a balanced load they vanish at the solution, so they only select one.
        """
        spaces, cells = self._spaces, self._spaces.cells
        for cell in cells.pieces.firsts:
            piece, dofs = cells.pieces.labels[cell], spaces.velocity.cell_dofs[cell]
            basis = np.linalg.qr(self._vectors[: self._counts[piece], dofs].T)[0]
            size = self._viscosities[cell] * cells.volumes[cell]
            size /= (cells.diameters[cell] * spaces.unit) ** 2
            matrix.setValuesLocal(dofs, dofs, size * basis @ basis.T, addv=True)
            dof = spaces.pressure.cell_dofs[cell, :1]
            matrix.setValuesLocal(dof, dof, -self._masses[piece], addv=True)

    def pinned_response(self, load: np.ndarray) -> np.ndarray:
        """The constant pressure with which the pins answer a load on the owned pressure dofs."""
        labels = self._labels[self._spaces.pressure.owned]
        masses = np.where(self._masses > 0, self._masses, np.inf)
        return (self._sums(labels, load) / masses)[labels]

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """An owned load less its work on the null vectors.

        Taylor-Hood in 3D cannot keep the walls' fluxes; this spreads what it lets in evenly.
        """
        return self._without(load, self._vectors, self._duals)

    def centred(self, solution: np.ndarray) -> np.ndarray:
        """An owned solution less its L² projection onto the null space."""
        return self._without(solution, self._duals, self._vectors)

    def _without(self, values: np.ndarray, tests: np.ndarray, parts: np.ndarray) -> np.ndarray:
        weights = (self._inverse_grams @ self._products(tests, values)[..., None])[..., 0]
        return values - np.einsum("ik,ki->i", weights[self._labels], parts[:, : len(values)])

    def _products(self, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Piece by piece: (pieces, vectors)."""
        parts = vectors[:, : len(values)] * values
        return np.column_stack([self._sums(self._labels, part) for part in parts])

    def _sums(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        cells = self._spaces.cells
        sums = np.bincount(labels, values, cells.pieces.count).astype(float)
        cells.msh.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


def _motion_fields(motions: Motions) -> list[np.ndarray]:
    """Each motion's Legendre coefficients (n, modes, d) on the true cells."""
    cells, fields = motions.cells, []
    straight = hat_coefficients(cells.dim).T @ motions.at(cells.coordinates)
    spins = motions.spins[cells.pieces.labels[cells.curved]]
    for j in range(straight.shape[1]):
        fields.append(padded(straight[:, j], num_modes(cells.dim, cells.geometry_degree)))
        fields[-1][cells.curved] += cells.displacement @ spins[:, j].mT
    return fields
