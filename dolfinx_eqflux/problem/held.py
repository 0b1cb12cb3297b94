"""The values that ``DirichletBC``s set on one field."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_eqflux.cells.facets import Facets
from dolfinx_eqflux.checks import require
from dolfinx_eqflux.private import compiled

__all__ = ["Held", "Part", "cell_dofs"]


class Part(NamedTuple):
    """What one condition sets on a field, or on a ``component``. Arrays are (cells, cell dofs).

    ``everywhere`` gives the values of the condition's Function, also where it sets none.
    """

    component: int | None
    fixed: np.ndarray
    values: np.ndarray
    everywhere: Callable[[], np.ndarray]


class Held:
    """Conditions on a field, in a new space with its element. A later one overrides an earlier.

    Making one is collective, and so is every method.

    Attributes:
        space: That space.
        parts: The conditions that set anything.
        values: For each, its values at the space's dofs, and NaN where it sets none.
        data: The values that result, and zero at the other dofs.
        fixed: Whether each dof is set.
    """

    def __init__(self, field: fem.Function, parts: Sequence[Part]) -> None:
        self._field, self._comm = field, field.function_space.mesh.comm
        self.space = fem.functionspace(field.function_space.mesh, field.ufl_element())
        self.parts = [part for part in parts if self._greatest(part.fixed)]
        self.data, self.values = fem.Function(self.space), []
        self.fixed = np.zeros(len(self.data.x.array), dtype=bool)
        for part in self.parts:
            given, values = part.values[part.fixed], fem.Function(self.space).x
            require(self._comm, np.isfinite(given).all(), "bcs are not finite; check them.")
            values.array[:] = np.nan
            values.array[cell_dofs(self._subspace(part))[part.fixed]] = given
            values.scatter_forward()
            own = ~np.isnan(values.array)
            self.values.append(values.array)
            self.data.x.array[own], self.fixed[own] = values.array[own], True

    @cached_property
    def largest(self) -> float:
        """The size of the largest value that is set."""
        return self._greatest(self.data.x.array)

    @cached_property
    def solution(self) -> np.ndarray:
        """The field's own values at the space's dofs."""
        values, theirs = np.zeros(len(self.fixed)), compiled(self._field.function_space)
        values[cell_dofs(compiled(self.space))] = self._field.x.array[cell_dofs(theirs)]
        return values

    @cached_property
    def scale(self) -> float:
        """The largest dof of the field or of the data."""
        return max(self.largest, self._greatest(self.solution))

    def miss(self) -> float:
        """By what share of ``scale`` the field misses the values."""
        return self._greatest((self.solution - self.data.x.array)[self.fixed]) / (self.scale or 1.0)

    def includes(self, other: "Held") -> bool:
        """Whether these conditions set every dof that the others do."""
        return not self._greatest(other.fixed & ~self.fixed)

    def loose(self) -> fem.Function:
        """A field that is zero at the fixed dofs, and of size one but irregular at the others."""
        loose = fem.Function(self.space)
        loose.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(self.fixed)) * ~self.fixed
        loose.x.scatter_forward()
        return loose

    def everywhere(self, index: int) -> fem.Function:
        """The Function from which a part takes its values."""
        function, part = fem.Function(self.space), self.parts[index]
        function.x.array[cell_dofs(self._subspace(part))] = part.everywhere()
        own = ~np.isnan(self.values[index])
        function.x.array[own] = self.values[index][own]
        function.x.array[~np.isfinite(function.x.array)] = 0.0
        return function

    def count_inner(self) -> int:
        """How many fixed dofs are off the boundary."""
        topology, dofmap = self.space.mesh.topology, self.space.dofmap
        fixed = self.fixed.reshape(-1, dofmap.index_map_bs).copy()
        topology.create_connectivity(topology.dim - 1, topology.dim)
        outside = mesh.exterior_facet_indices(topology)
        fixed[fem.locate_dofs_topological(self.space, topology.dim - 1, outside)] = False
        return self._comm.allreduce(int(fixed[: dofmap.index_map.size_local].sum()))

    def facet_dofs(self, facets: Facets, part: Part | None = None) -> np.ndarray:
        """The dofs (F, m) on the user's facets and their edges; those of a part's component."""
        cells, space = facets.cells, self._subspace(part)
        topology, parents = cells.source.topology, cells.parents[facets.owners]
        count = len(basix.topology(cells.source.basix_cell())[cells.dim - 1])
        sides = topology.connectivity(cells.dim, cells.dim - 1).array.reshape(-1, count)[parents]
        numbers = (sides == cells.parent_facets[facets.mask][:, None]).argmax(axis=1)
        layout = space.dofmap.dof_layout
        table = np.array([layout.entity_closure_dofs(cells.dim - 1, i) for i in range(count)], int)
        return _unrolled(space.dofmap.map()[parents[:, None], table[numbers]], space.dofmap.bs)

    def covers(self, facets: Facets) -> np.ndarray:
        """Whether each part sets all its component's dofs on each facet: (parts, F)."""
        covers = np.zeros((len(self.parts), len(facets)), dtype=bool)
        for row, part, values in zip(covers, self.parts, self.values, strict=True):
            dofs = self.facet_dofs(facets, part)
            row[:] = ~np.isnan(values[dofs]).any(axis=1) & (dofs.shape[1] > 0)
        return covers

    def _subspace(self, part: Part | None) -> Any:
        space = compiled(self.space)
        return space if part is None or part.component is None else space.sub([part.component])

    def _greatest(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)


def cell_dofs(space: Any) -> np.ndarray:
    """The entries (cells, cell dofs) of a C++ space's arrays that each cell has."""
    return _unrolled(space.dofmap.map(), space.dofmap.bs)


def _unrolled(blocks: np.ndarray, size: int) -> np.ndarray:
    return (blocks[..., None] * size + np.arange(size)).reshape(len(blocks), blocks.shape[1] * size)
