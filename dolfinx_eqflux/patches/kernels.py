"""The compiled work on members: eliminating their private unknowns, eight members at a time.

A member's unknowns are its p private ones and then the shared ones; one of them is the multiplier
of its net flux. Members with the same corner have the same tables, so a group of eight fills the
lanes of a vector. Arrays on a group have the lanes as their last axis.

A group's factor is L of LDLᵀ in its first p columns, by rows, with D⁻¹ on the diagonal.
"""

import numpy as np

from dolfinx_eqflux.cells.jit import inline, kernel
from dolfinx_eqflux.patches.simd import (
    BLOCK,
    LANES,
    TILE,
    lanes,
    map_vector,
    multiply,
    number,
    store,
)

__all__ = ["condense_loads", "condense_matrices", "expand_solutions"]


@inline
def _factor_start(i: int, private: int) -> int:
    """Where row i of a group's factor starts."""
    before = min(i, private)
    return before * (before + 1) // 2 + (i - before) * private


@kernel
def condense_matrices(
    form: tuple,
    groups: np.ndarray,
    members: tuple,
    coefficients: np.ndarray,
    inverses: np.ndarray,
    factors: np.ndarray,
    system: tuple,
) -> float:
    """Form each member's matrix, factorise its private part, and add the rest to its patch's.

    Args:
        form: A ``Form``.
        groups: (groups, 8), members. Spare lanes hold -1.
        members: Each member's cell, its corner, and its slots (members, runs).
        coefficients: (cells, terms), of the form's tables.
        inverses: (cells, d, d), the inverse Jacobians.
        factors: (groups, entries, 8), the result.
        system: The patches' tiles, starts, columns and sizes; see ``factorise_tiles``.

    Returns:
        The least ratio of a pivot to its diagonal entry, or zero if one failed.
    """
    dofs, private, runs, tables, starts, vectors = form
    cells, corners, slots = members
    size, terms, dim = dofs.shape[1], coefficients.shape[1], inverses.shape[1]
    work, diagonal = np.empty((tables.shape[1] * BLOCK, LANES)), np.empty((size, LANES))
    weights, maps = np.empty((terms, LANES)), np.empty((dim * dim, LANES))
    worst = 1.0
    for group in range(len(groups)):
        corner = corners[groups[group, 0]]
        for lane in range(LANES):
            cell = cells[groups[group, lane if groups[group, lane] >= 0 else 0]]
            for t in range(terms):
                store(weights, t * LANES + lane, number(coefficients, cell * terms + t))
            for t in range(dim * dim):
                store(maps, t * LANES + lane, number(inverses, cell * dim * dim + t))

        multiply(tables, corner * tables.shape[1], tables.shape[1], terms, weights, work)

        # From reference vectors to Cartesian ones, along the rows and then down the columns.
        for i in range(size):
            for v in range(len(vectors)):
                if vectors[v] <= i:
                    map_vector(work, starts[i] + vectors[v], 1, maps, 0, dim)
        for v in range(len(vectors)):
            for j in range(vectors[v] + dim):
                map_vector(work, starts[vectors[v]] + j, vectors[v] + dim, maps, 0, dim)
        for i in range(size):
            store(diagonal, i, lanes(work, starts[i] + i))

        _eliminate(work, starts, private, factors, group * factors.shape[1])
        for i in range(private):
            for lane in range(LANES if dofs[corner, i] >= 0 else 0):
                ratio = work[starts[i] + i, lane] / diagonal[i, lane]
                worst = min(worst, ratio) if ratio > 0 else 0.0
        _scatter(work, diagonal, starts, runs, groups, group, slots, system)
    return worst


@inline
def _eliminate(
    work: np.ndarray, starts: np.ndarray, private: int, factors: np.ndarray, base: int
) -> None:
    """Leave LD and the Schur complement in ``work``, and write the factor."""
    size = len(starts) - 1
    for i in range(size):
        line, own = starts[i], base + _factor_start(i, private)
        for j in range(min(i + 1, private)):
            a, other = lanes(work, line + j), base + j * (j + 1) // 2
            for k in range(j):
                a -= lanes(work, line + k) * lanes(factors, other + k)
            store(work, line + j, a)
            store(factors, own + j, a * lanes(factors, other + j) if j < i else (a * 0.0 + 1.0) / a)

    # Four columns of the complement at a time, whose rows of L stay in the nearest cache.
    for j in range(private, size, BLOCK):
        other = base + _factor_start(j, private)
        for i in range(j, size):
            line = starts[i]
            if i < j + BLOCK - 1:
                for column in range(i + 1 - j):
                    a = lanes(work, line + j + column)
                    for k in range(private):
                        a -= lanes(work, line + k) * lanes(factors, other + column * private + k)
                    store(work, line + j + column, a)
                continue
            a, b = lanes(work, line + j), lanes(work, line + j + 1)
            c, d = lanes(work, line + j + 2), lanes(work, line + j + 3)
            for k in range(private):
                entry = lanes(work, line + k)
                a -= entry * lanes(factors, other + k)
                b -= entry * lanes(factors, other + private + k)
                c -= entry * lanes(factors, other + 2 * private + k)
                d -= entry * lanes(factors, other + 3 * private + k)
            store(work, line + j, a)
            store(work, line + j + 1, b)
            store(work, line + j + 2, c)
            store(work, line + j + 3, d)


@inline
def _scatter(
    work: np.ndarray,
    diagonal: np.ndarray,
    starts: np.ndarray,
    runs: np.ndarray,
    groups: np.ndarray,
    group: int,
    slots: np.ndarray,
    system: tuple,
) -> None:
    """Add a group's Schur complements to the upper triangle, and its diagonals to the sizes."""
    tiles, tile_starts, columns, sizes = system
    for a in range(len(runs) - 1):
        top, height = runs[a], runs[a + 1] - runs[a]
        for b in range(a + 1):
            left, width = runs[b], runs[b + 1] - runs[b]
            for lane in range(LANES):
                member = groups[group, lane]
                if member < 0 or slots[member, a] < 0 or slots[member, b] < 0:
                    continue
                down, across = np.uint64(slots[member, a]), np.uint64(slots[member, b])
                low, high, six = min(down, across), max(down, across), np.uint64(TILE)
                tile = np.int64(tile_starts[low // six])
                while np.uint64(columns[np.uint64(tile)]) != high // six:
                    tile += 1
                at = tile * TILE * TILE + np.int64(low % six * six + high % six)
                row_step, column_step = (TILE, 1) if down < across else (1, TILE)
                for i in range(height):
                    source = (starts[top + i] + left) * LANES + lane
                    for j in range(i + 1 if a == b else width):
                        target = at + i * row_step + j * column_step
                        value = number(tiles, target) + number(work, source + j * LANES)
                        store(tiles, target, value)
                    if a == b:
                        entry = np.int64(down) + i
                        size = number(sizes, entry) + number(diagonal, (top + i) * LANES + lane)
                        store(sizes, entry, size)


@kernel
def condense_loads(
    form: tuple,
    groups: np.ndarray,
    members: tuple,
    factors: np.ndarray,
    loads: np.ndarray,
    sources: np.ndarray,
    fluxes: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Add L⁻¹b's shared part to x, and return all of L⁻¹b: (groups, unknowns, 8).

    Member m has the load loads[sources[m]] and the net flux fluxes[m].
    """
    dofs, private, runs = form[:3]
    _, corners, slots = members
    size, values = dofs.shape[1], np.empty((len(groups), dofs.shape[1], LANES))
    for group in range(len(groups)):
        corner, first, base = corners[groups[group, 0]], group * size, group * factors.shape[1]
        for lane in range(LANES):
            member = groups[group, lane if groups[group, lane] >= 0 else 0]
            source, flux = sources[member] * loads.shape[1], fluxes[member]
            for i in range(size):
                dof = dofs[np.uint64(corner), np.uint64(i)]
                load = number(loads, source + dof) if dof >= 0 else flux
                store(values, (first + i) * LANES + lane, load)
        for i in range(1, size):
            value, line = lanes(values, first + i), base + _factor_start(i, private)
            for k in range(min(i, private)):
                value -= lanes(factors, line + k) * lanes(values, first + k)
            store(values, first + i, value)
        for lane in range(LANES):
            member = groups[group, lane]
            for a in range(len(runs) - 1 if member >= 0 else 0):
                slot, source = slots[member, a], (first + runs[a]) * LANES + lane
                for i in range(runs[a + 1] - runs[a] if slot >= 0 else 0):
                    store(x, slot + i, number(x, slot + i) + number(values, source + i * LANES))
    return values


@kernel
def expand_solutions(
    form: tuple,
    groups: np.ndarray,
    members: tuple,
    factors: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    sums: np.ndarray,
    targets: np.ndarray,
    multipliers: np.ndarray,
) -> None:
    """From the shared unknowns x and ``condense_loads``' values, find the private ones.

    Member m adds its dofs to sums[targets[m]], and sets multipliers[m].
    """
    dofs, private, runs = form[:3]
    _, corners, slots = members
    size = dofs.shape[1]
    for group in range(len(groups)):
        corner, first, base = corners[groups[group, 0]], group * size, group * factors.shape[1]
        for lane in range(LANES):
            member = groups[group, lane]
            for a in range(len(runs) - 1 if member >= 0 else 0):
                slot, target = slots[member, a], (first + runs[a]) * LANES + lane
                for i in range(runs[a + 1] - runs[a]):
                    store(values, target + i * LANES, number(x, slot + i) if slot >= 0 else 0.0)
        for k in range(private):
            inverse = lanes(factors, base + _factor_start(k, private) + k)
            store(values, first + k, lanes(values, first + k) * inverse)
        for i in range(size - 1, 0, -1):
            value, line = lanes(values, first + i), base + _factor_start(i, private)
            for k in range(min(i, private)):
                store(
                    values, first + k, lanes(values, first + k) - lanes(factors, line + k) * value
                )
        for lane in range(LANES):
            member = groups[group, lane]
            if member < 0:
                break
            target = targets[member] * sums.shape[1]
            for i in range(size):
                dof = dofs[np.uint64(corner), np.uint64(i)]
                solution = number(values, (first + i) * LANES + lane)
                if dof >= 0:
                    store(sums, target + dof, number(sums, target + dof) + solution)
                else:
                    multipliers[member] = solution
