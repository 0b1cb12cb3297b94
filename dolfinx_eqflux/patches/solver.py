"""Constrained least-energy problems on all of a rank's patches."""

import itertools
from collections.abc import Callable

import numpy as np

from dolfinx_eqflux.patches.kernels import factorise, number_dofs, substitute
from dolfinx_eqflux.patches.topology import Patches

__all__ = ["PRIVATE", "PatchSolver"]

PRIVATE = -1

_CHUNK_BYTES = 2**22
# Factors beyond this many bytes a rank are computed anew in each solve.
_BUDGET_BYTES = 2**31


class PatchSolver:
    """On each patch, minimise ½ xᵀKx - bᵀx subject to c·x = g for each member.

    Args:
        patches: The patches.
        entities: For each dof of a member, its entity: the patch's vertex and those of the
            member's d other vertices that this bit mask selects. Members share an entity's dofs
            in their order, and those in a wall are zero. Leading dofs may be ``PRIVATE``.
        blocks: Gives K (members, dofs, dofs) and c (members, dofs) for a slice of members. A zero
            c is no constraint. Of constraints that depend on each other, the last is dropped.
    """

    def __init__(
        self,
        patches: Patches,
        entities: np.ndarray,
        blocks: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        entities = np.asarray(entities, dtype=np.int64)
        shared = entities != PRIVATE
        masks, entity_of = np.unique(entities[shared], return_inverse=True)
        self._offsets, self._blocks = patches.offsets, blocks
        self._dofs, self._sizes = number_dofs(
            patches.offsets,
            patches.entity_numbers(masks),
            entity_of,
        )
        step = max(1, _CHUNK_BYTES // (8 * len(entities) ** 2))
        cuts = np.searchsorted(patches.offsets, np.arange(0, patches.offsets[-1], step))
        self._chunks = list(itertools.pairwise(np.unique([*cuts, len(self._sizes)]).tolist()))
        self._factors: dict[int, tuple[np.ndarray, ...]] = {}
        self._room = _BUDGET_BYTES

    def solve(self, loads: np.ndarray, fluxes: np.ndarray | None = None) -> np.ndarray:
        """The solutions x (members, dofs) for loads b (members, dofs) and fluxes g (members,)."""
        loads = np.ascontiguousarray(loads)
        fluxes = np.zeros(len(loads)) if fluxes is None else np.ascontiguousarray(fluxes)
        solution = np.empty_like(loads)
        for first, last in self._chunks:
            members = slice(int(self._offsets[first]), int(self._offsets[last]))
            offsets = self._offsets[first : last + 1] - members.start
            layout = (offsets, self._dofs[members], self._sizes[first:last])
            factors = self._factors.get(first)
            if factors is None:
                factors = factorise(*layout, *map(np.ascontiguousarray, self._blocks(members)))
                self._room -= sum(array.nbytes for array in factors)
                if self._room >= 0:
                    self._factors[first] = factors
            substitute(*layout, *factors, loads[members], fluxes[members], solution[members])
        return solution
