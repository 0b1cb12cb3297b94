"""The fast solver: a batch of patches by Cholesky's method, in the compiled kernels."""

from typing import NamedTuple

import numpy as np

from dolfinx_eqflux.patches.gradients import CellGradients
from dolfinx_eqflux.patches.kernels import (
    condense_loads,
    condense_matrices,
    expand_solutions,
)
from dolfinx_eqflux.patches.numbering import group_members
from dolfinx_eqflux.patches.simd import LANES, TILE, packed
from dolfinx_eqflux.patches.tiles import factorise_tiles, fill_in, hold_directions, solve_tiles
from dolfinx_eqflux.patches.unknowns import Layout, Unknowns

__all__ = ["Cholesky", "Form", "member_form"]


class Form(NamedTuple):
    """The unknowns and the matrix of a kind of member, for each corner.

    Attributes:
        dofs: (d + 1, unknowns), the cell's dof, or -1 for the multiplier.
        private: The number of leading unknowns that no other member has.
        runs: (runs + 1,), the others in runs, as the columns of ``Unknowns.slots``.
        tables: (d + 1, entries / 4, terms, 4), the matrix on reference dofs. The terms are those
            of ``CellGradients.factors``, and last det J, for the net flux.
        starts: (unknowns + 1,), each row's entries: up to the diagonal or the end of its vector.
        vectors: The first unknown of each Cartesian vector.
    """

    dofs: np.ndarray
    private: int
    runs: np.ndarray
    tables: np.ndarray
    starts: np.ndarray
    vectors: np.ndarray

    @property
    def factor_size(self) -> int:
        """The number of entries in a member's factor."""
        return self.private * self.dofs.shape[1] - self.private * (self.private - 1) // 2


def member_form(operators: CellGradients, layout: Layout, closed: bool) -> Form:
    """That of the members whose outer facet is held at zero, or of the others."""
    dim, space = operators.dim, operators.space
    bubbles, multiplier = np.tile(np.arange(space.num_bubbles), (dim + 1, 1)), [[-1]] * (dim + 1)
    if closed:
        dofs, private = np.hstack([bubbles, layout.shared, multiplier]), space.num_bubbles
        runs = private + np.r_[layout.runs, layout.runs[-1] + 1]
    else:
        dofs = np.hstack([bubbles, layout.outer, multiplier, layout.shared])
        private = dofs.shape[1] - layout.shared.shape[1]
        runs = private + layout.runs
    components = np.flatnonzero(dofs[0] >= space.num_bubbles).reshape(-1, dim)
    lengths = np.arange(dofs.shape[1]) + 1
    lengths[components] = components[:, -1:] + 1
    i, j = np.nonzero(np.arange(len(lengths)) < lengths[:, None])

    matrices = np.pad(operators.energy_table, (0, 1))
    matrices[-1, -1, :-1] = matrices[-1, :-1, -1] = space.outflow
    tables = np.array([packed(matrices[:, own[i], own[j]].T) for own in dofs])
    starts = np.r_[0, np.cumsum(lengths)]
    return Form(np.ascontiguousarray(dofs), private, runs, tables, starts, components[:, 0].copy())


class Cholesky:
    """The pattern of a batch's factors. Their numbers are in an array that the caller keeps.

    Args:
        unknowns: The batch.
        forms: The form of the closed members and of the others, where there are any.

    Attributes:
        size: The length of that array.
    """

    def __init__(self, unknowns: Unknowns, forms: dict[bool, Form]) -> None:
        self._unknowns, self._members = unknowns, (unknowns.cells, unknowns.corners, unknowns.slots)
        self._starts, columns = fill_in(unknowns.offsets, unknowns.slots, unknowns.firsts)
        self._columns, self.size = columns.copy(), 0
        # numba leaks the field names of each named tuple that Python passes to it.
        self._kinds: list[tuple[tuple, np.ndarray, slice]] = []
        for closed, form in forms.items():
            groups = group_members(unknowns.corners, unknowns.closed == closed, len(form.dofs))
            if len(groups):
                start, self.size = self.size, self.size + groups.size * form.factor_size
                self._kinds.append((tuple(form), groups, slice(start, self.size)))
        self._tiles = slice(self.size, self.size + len(columns) * TILE**2)
        self.size = self._tiles.stop + -self._tiles.stop % (2 * LANES)

    def factorise(
        self, factors: np.ndarray, coefficients: np.ndarray, inverses: np.ndarray
    ) -> float:
        """Fill the array, and return the least pivot ratio; see ``condense_matrices``."""
        unknowns, tiles = self._unknowns, factors[self._tiles].reshape(-1, TILE, TILE)
        factors[self._tiles.start : self.size] = 0.0
        system = (tiles, self._starts, self._columns, np.zeros((len(unknowns.held), TILE)))
        ratios = [
            condense_matrices(form, groups, self._members, coefficients, inverses, part, system)
            for form, groups, part in self._parts(factors)
        ]
        multipliers = unknowns.slots[:, -1]
        system[3].ravel()[multipliers[multipliers >= 0]] = -1.0
        hold_directions(*system, unknowns.held, unknowns.projectors)
        return float(min(*ratios, factorise_tiles(*system)))

    def add_solutions(
        self,
        factors: np.ndarray,
        loads: np.ndarray,
        sources: np.ndarray,
        fluxes: np.ndarray,
        sums: np.ndarray,
        targets: np.ndarray,
    ) -> np.ndarray:
        """Member m has loads[sources[m]] and fluxes[m], and adds its dofs to sums[targets[m]].

        Returns:
            The multipliers (members,).
        """
        unknowns, members, parts = self._unknowns, self._members, self._parts(factors)
        x, multipliers = np.zeros((len(unknowns.held) + 1, TILE)), np.empty(len(sources))
        condensed = [
            condense_loads(form, groups, members, part, loads, sources, fluxes, x)
            for form, groups, part in parts
        ]
        pattern = (self._starts, self._columns, unknowns.firsts)
        solve_tiles(factors[self._tiles], *pattern, unknowns.held, unknowns.projectors, x)
        for (form, groups, part), values in zip(parts, condensed, strict=True):
            expand_solutions(form, groups, members, part, values, x, sums, targets, multipliers)
        return multipliers

    def solve(
        self, factors: np.ndarray, loads: np.ndarray, fluxes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each member's dofs (members, dofs) and multiplier, for its load and its net flux."""
        x, each = np.zeros_like(loads), np.arange(len(loads))
        return x, self.add_solutions(factors, loads, each, fluxes, x, each)

    def _parts(self, factors: np.ndarray) -> list[tuple[tuple, np.ndarray, np.ndarray]]:
        return [
            (form, groups, factors[span].reshape(len(groups), -1, LANES))
            for form, groups, span in self._kinds
        ]
