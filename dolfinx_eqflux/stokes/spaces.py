"""The mixed space of a pair, and its two fields in spaces of their own."""

import basix.ufl
import numpy as np
from dolfinx import fem, la

from dolfinx_eqflux.cells.simplices import Simplices
from dolfinx_eqflux.stokes.pairs import Pair

__all__ = ["Field", "Spaces"]


class Field:
    """One part of a mixed space.

    In DOLFINx 0.11, ``collapse`` loses the orientation of a cubic vector space's edge dofs.

    Attributes:
        space: The part as a space of its own.
        cell_dofs: (local cells, dofs), the mixed space's dofs.
        dofs: The mixed space's dof for each entry of a function's array.
        owned: The start of ``dofs``, which this rank owns in both spaces.
    """

    def __init__(self, part: fem.FunctionSpace) -> None:
        self.space = fem.functionspace(part.mesh, part.ufl_element())
        self.cell_dofs, dofmap = part.dofmap.list, self.space.dofmap
        owned = dofmap.index_map.size_local
        blocks = np.empty((owned + dofmap.index_map.num_ghosts, dofmap.bs), dtype=np.int32)
        blocks[dofmap.list] = self.cell_dofs.reshape(*dofmap.list.shape, dofmap.bs)
        self.dofs, self.owned = blocks.ravel(), blocks[:owned].ravel()

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """This part of the owned values of a mixed function. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[: len(self.owned)] = values[self.owned]
        function.x.scatter_forward()
        return function


class Spaces:
    """The spaces of a pair on ``cells.msh``. Making one is collective.

    Attributes:
        mixed: The space of both fields.
        velocity: Its first part.
        pressure: Its second.
        owned: The number of this rank's own mixed dofs.
        unit: The size of the dofs of a unit velocity; those of BDM are fluxes.
        scale: The unknown pressure is p/ν̄ times this, so the matrix is balanced in any units.
    """

    def __init__(self, cells: Simplices, pair: Pair) -> None:
        self.cells, self.pair, comm = cells, pair, cells.msh.comm
        element = basix.ufl.mixed_element([pair.velocity, pair.pressure])
        self.mixed = fem.functionspace(cells.msh, element)
        self.velocity, self.pressure = (Field(self.mixed.sub(i)) for i in range(2))
        self.owned: int = self.mixed.dofmap.index_map.size_local
        size = comm.allreduce(cells.diameters.sum()) / comm.allreduce(len(cells.diameters))
        self.unit: float = 1.0 if pair.continuous else size ** (cells.dim - 1)
        self.scale: float = size * self.unit

    def sums(self, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Add values (*dofs.shape, ...) up by mixed dof, over all ranks: (local dofs, ...)."""
        shape = np.shape(values)[dofs.ndim :]
        vector = la.vector(self.mixed.dofmap.index_map, int(np.prod(shape)))
        rows = vector.array.reshape(-1, *shape)
        np.add.at(rows, dofs, values)
        self.cells.share(vector)
        return rows.copy()

    def interpolate(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """The mixed dofs, with ghosts, of a velocity with these Legendre coefficients."""
        velocity = fem.Function(self.velocity.space)
        velocity.interpolate(self.cells.to_function(coefficients, degree))
        velocity.x.scatter_forward()
        values = np.zeros(self.owned + self.mixed.dofmap.index_map.num_ghosts)
        values[self.velocity.dofs] = velocity.x.array
        return values
