"""The compiled kernel that assembles and solves patch problems, one after the other."""

from typing import NamedTuple

import numpy as np

from dolfinx_eqflux.patches.tiles import (
    DEPTH,
    TILE,
    add_product,
    fill_in,
    kernel,
    set_product,
    solve_tiles,
)

__all__ = ["Cells", "Layout", "Members", "solve_patches"]


class Layout(NamedTuple):
    """A member's dofs, in m tiles: those of its outer facet, its bubbles, then the shared ones.

    Attributes:
        dofs: (d + 1, m, 6), for each corner the cell's dof, or -1 for padding.
        num_outer: The number of tiles of the outer facet.
        num_private: That of the tiles before the shared ones. The last ends in a spare place.
        num_bubbles: The number of the cell's dofs before its Cartesian vectors.
    """

    dofs: np.ndarray
    num_outer: int
    num_private: int
    num_bubbles: int


class Cells(NamedTuple):
    """Data on the n local cells.

    Attributes:
        inverses: (n, d, d), the inverse Jacobians.
        determinants: (n,).
        stiffnesses: (n,), about the energy of a field over the square of its gradient.
        outflow: (dofs,), each reference dof's net flux.
        freedom: (n, vectors, d, d), projectors onto the free directions; empty if all are free.
        loads: (n, d + 1 or 1, dofs).
        fluxes: (n, d + 1), the prescribed net fluxes; empty if all are zero.
        sums: (n, dofs), to which the solutions are added.
    """

    inverses: np.ndarray
    determinants: np.ndarray
    stiffnesses: np.ndarray
    outflow: np.ndarray
    freedom: np.ndarray
    loads: np.ndarray
    fluxes: np.ndarray
    sums: np.ndarray


class Members(NamedTuple):
    """The members of some patches; see ``Patches``.

    Attributes:
        offsets: (patches + 1,), from zero.
        cells: (members,).
        corners: (members,).
        rows: (members, m), from ``number_tiles``.
        floating: (patches, d, d), projectors onto the constants among a patch's fields.
        matrices: (members, m (m + 1) / 2, 6, 6), the upper tiles of (G, G) on reference dofs.
        places: (members,), where each member is in ``matrices``.
    """

    offsets: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    rows: np.ndarray
    floating: np.ndarray
    matrices: np.ndarray
    places: np.ndarray


class _System(NamedTuple):
    """One patch's equations, as ``solve_tiles`` takes them, and each member's multiplier."""

    tiles: np.ndarray
    places: np.ndarray
    signs: np.ndarray
    x: np.ndarray
    multipliers: np.ndarray


def solve_patches(layout: Layout, cells: Cells, members: Members) -> None:
    """On each patch, minimise ½ ‖Gx‖² - b·x with each member's net flux given."""
    # numba leaks the field names of each named tuple that Python passes to it.
    _solve_patches(tuple(layout), tuple(cells), tuple(members))


@kernel
def _solve_patches(layout_fields: tuple, cell_fields: tuple, member_fields: tuple) -> None:
    layout, cells, members = Layout(*layout_fields), Cells(*cell_fields), Members(*member_fields)
    rows, width = members.rows, members.rows.shape[1]
    longest = 0
    for patch in range(len(members.floating)):
        longest = max(longest, members.offsets[patch + 1] - members.offsets[patch])
    most = longest * (width + 1)
    index_space, columns = np.empty(most * most, np.int32), np.empty(most * most, np.int32)
    starts, multipliers = np.empty(most + 1, np.int64), np.empty(longest, np.int64)
    x, signs = np.empty((most, TILE)), np.empty((most, TILE))
    work, maps = np.empty((2 * DEPTH * most, TILE, TILE)), np.zeros((width, TILE, TILE))
    tiles = np.empty((0, TILE, TILE))
    for patch in range(len(members.floating)):
        first, end = members.offsets[patch], members.offsets[patch + 1]
        index = _pattern(layout, rows[first:end], multipliers, index_space)
        count = fill_in(index, starts, columns)
        if count > len(tiles):
            tiles = np.empty((count + count // 4, TILE, TILE))
        _clear(tiles, count)
        _clear(x, len(index))
        _clear(signs, len(index))
        _assemble(
            layout, cells, members, patch, _System(tiles, index, signs, x, multipliers), maps, work
        )
        for row in range(len(index)):
            for i in range(TILE):
                if signs[row, i] == 0:  # Padding.
                    signs[row, i] = tiles[starts[row], i, i] = 1.0
        solve_tiles(tiles, index, starts, columns, signs, x, work)

        for member in range(first, end):
            cell, corner = members.cells[member], members.corners[member]
            for a in range(width):
                row = rows[member, a]
                if row >= 0:
                    for i in range(TILE):
                        dof = layout.dofs[corner, a, i]
                        if dof >= 0:
                            cells.sums[cell, dof] += x[row, i]


@kernel
def _pattern(
    layout: Layout, rows: np.ndarray, multipliers: np.ndarray, space: np.ndarray
) -> np.ndarray:
    """Place a patch's multipliers among its unknowns, and mark its matrix's tiles in ``space``.

    A member's multiplier takes its spare place if its outer facet is free, and is eliminated
    straight after that. Otherwise it follows all other unknowns.
    """
    place = 0
    for row in rows.flat:
        place = max(place, (row + 1) * TILE)
    for member in range(len(rows)):
        if layout.num_outer > 0 and rows[member, 0] >= 0:
            multipliers[member] = (rows[member, layout.num_private - 1] + 1) * TILE - 1
        else:
            multipliers[member], place = place, place + 1
    size = (place + TILE - 1) // TILE
    for i in range(size * size):
        space[i] = -1
    index = space[: size * size].reshape(size, size)
    for member in range(len(rows)):
        tail = multipliers[member] // TILE
        for a in range(rows.shape[1]):
            row = rows[member, a]
            if row >= 0:
                for b in range(rows.shape[1]):
                    if rows[member, b] > row:
                        index[row, rows[member, b]] = 0
                if tail > row and not layout.num_outer <= a < layout.num_private:
                    index[row, tail] = 0
    return index


@kernel
def _assemble(
    layout: Layout,
    cells: Cells,
    members: Members,
    patch: int,
    system: _System,
    maps: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add each member's MᵀKM, its constraint and its load Pb; M = J⁻¹P gives reference dofs."""
    tiles, index, signs, x, multipliers = system
    inverses, determinants, stiffnesses, outflow, freedom, loads, fluxes, _ = cells
    rows, matrices, dofs, first = (
        members.rows,
        members.matrices,
        layout.dofs,
        members.offsets[patch],
    )
    dim, width = inverses.shape[1], rows.shape[1]
    for member in range(first, members.offsets[patch + 1]):
        cell, corner = members.cells[member], members.corners[member]
        root = np.sqrt(determinants[cell] * stiffnesses[cell])
        source = corner if loads.shape[1] > 1 else 0
        tail, spare = divmod(multipliers[member - first], TILE)
        signs[tail, spare] = -1.0
        if len(fluxes):
            x[tail, spare] = fluxes[cell, corner] * root / determinants[cell]
        typical = 0.0
        for i in range(dim):
            for j in range(dim):
                typical += (root * inverses[cell, i, j]) ** 2

        for a in range(width):
            row = rows[member, a]
            if row < 0:
                continue
            if layout.num_outer <= a < layout.num_private:
                for i in range(TILE):
                    if dofs[corner, a, i] >= 0:
                        maps[a, i, i] = signs[row, i] = 1.0
                        x[row, i] += loads[cell, source, dofs[corner, a, i]]
                continue
            for at in range(0, TILE, dim):
                dof = dofs[corner, a, at]
                if dof < 0:
                    break
                if len(freedom) and a >= layout.num_private:
                    vector = (dof - layout.num_bubbles) // dim
                    for i in range(dim):
                        for j in range(dim):
                            free = freedom[cell, vector, i, j]
                            x[row, at + i] += free * loads[cell, source, dof + j]
                            tiles[index[row, row], at + i, at + j] += typical * ((i == j) - free)
                            total = 0.0
                            for t in range(dim):
                                total += inverses[cell, i, t] * freedom[cell, vector, t, j]
                            maps[a, at + i, at + j] = total
                else:
                    for i in range(dim):
                        x[row, at + i] += loads[cell, source, dof + i]
                        for j in range(dim):
                            maps[a, at + i, at + j] = inverses[cell, i, j]
                for j in range(dim):
                    signs[row, at + j], flux = 1.0, 0.0
                    for i in range(dim):
                        flux += root * outflow[dof + i] * maps[a, at + i, at + j]
                    if row < tail:
                        tiles[index[row, tail], at + j, spare] += flux
                    else:
                        tiles[index[tail, row], spare, at + j] += flux
            if member == first and a == layout.num_private:
                for i in range(dim):
                    for j in range(dim):
                        tiles[index[row, row], i, j] += typical * members.floating[patch, i, j]

        tile = members.places[member] * matrices.shape[1]
        for a in range(width):
            for b in range(a, width):
                upper, lower = rows[member, a], rows[member, b]
                if min(upper, lower) >= 0:
                    set_product(work, 0, matrices, tile, maps, a, 1)
                    if upper <= lower:
                        add_product(tiles, index[upper, lower], work, 0, maps, b, 1)
                    else:
                        add_product(tiles, index[lower, upper], maps, b, work, 0, 1)
                tile += 1


@kernel
def _clear(array: np.ndarray, rows: int) -> None:
    flat = array.reshape(-1)
    for i in range(rows * (array.size // len(array))):
        flat[i] = 0.0
