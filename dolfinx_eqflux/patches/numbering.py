"""Compiled kernels that find each patch's unknowns, and order them for elimination."""

import numpy as np

from dolfinx_eqflux.cells.jit import inline, kernel
from dolfinx_eqflux.patches.simd import LANES

__all__ = ["group_members", "number_entities", "number_tiles", "redundant_members"]


@kernel
def number_entities(
    offsets: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    vertices: np.ndarray,
    wall: np.ndarray,
    masks: np.ndarray,
) -> np.ndarray:
    """Identify entities across the members of each patch.

    Entity j of a member is the patch's vertex and those of the d others that masks[j] selects.

    Returns:
        (members, masks): the flat index of the entity's first occurrence in this array, or -1
        if it lies in a wall.
    """
    dim, width = vertices.shape[1] - 1, len(masks)
    first = np.empty(len(cells) * width, dtype=np.int64)
    keys = np.empty((_largest(offsets) * width, dim), dtype=np.int64)
    walled = np.zeros(len(first), dtype=np.bool_)
    for patch in range(len(offsets) - 1):
        start, stop = offsets[patch] * width, offsets[patch + 1] * width
        for entry in range(start, stop):
            cell, corner = cells[entry // width], corners[entry // width]
            count, in_wall = 0, False
            for other in range(dim):
                keys[entry - start, other] = -1
                vertex = other + (other >= corner)
                if (masks[entry % width] >> other) & 1:
                    keys[entry - start, count] = vertices[cell, vertex]
                    count += 1
                elif wall[cell, vertex]:
                    in_wall = True
            for earlier in range(start, entry + 1):
                same = 0
                while same < dim and keys[earlier - start, same] == keys[entry - start, same]:
                    same += 1
                if same == dim:
                    first[entry] = earlier
                    walled[earlier] |= in_wall
                    break
        for entry in range(start, stop):
            if walled[first[entry]]:
                first[entry] = -1
    return first.reshape(len(cells), width)


@kernel
def number_tiles(offsets: np.ndarray, entities: np.ndarray, entity_of: np.ndarray) -> tuple:
    """Number each patch's rows of tiles by minimum degree.

    Args:
        offsets: (patches + 1,).
        entities: (members, masks), from ``number_entities``.
        entity_of: The column of ``entities`` for each shared tile of a member; equal ones adjoin.

    Returns:
        (members, tiles), the row, or -1 for a tile that is held at zero; and (patches,), the
        number of rows.
    """
    width = entities.shape[1]
    rows = np.empty((len(entities), len(entity_of)), dtype=np.int32)
    counts = np.empty(len(offsets) - 1, dtype=np.int64)
    most = _largest(offsets) * width
    node_of, first_row = np.empty(most, np.int64), np.empty(most, np.int64)
    degrees, sizes = np.empty(most, np.int64), np.empty(most, np.int64)
    neighbours, linked = np.empty(most, np.int64), np.empty((most, most), np.bool_)
    for patch in range(len(offsets) - 1):
        members, base = range(offsets[patch], offsets[patch + 1]), offsets[patch] * width
        count = nodes = 0
        for member in members:
            for column in range(width):
                if entities[member, column] == member * width + column:
                    node_of[entities[member, column] - base] = nodes
                    sizes[nodes], degrees[nodes] = 0, 0
                    for entity in entity_of:
                        sizes[nodes] += entity == column
                    nodes += 1

        for a in range(nodes):
            for b in range(nodes):
                linked[a, b] = False
        for member in members:
            found = 0
            for column in range(width):
                if entities[member, column] >= 0:
                    neighbours[found] = node_of[entities[member, column] - base]
                    found += 1
            _link(linked, degrees, neighbours, found)
        for _ in range(nodes):
            best = found = 0
            for other in range(nodes):
                best = other if degrees[other] < degrees[best] else best
            first_row[best], degrees[best] = count, most + 1
            count += sizes[best]
            for other in range(nodes):
                if linked[best, other] and degrees[other] <= most:
                    neighbours[found] = other
                    degrees[other] -= 1
                    found += 1
            _link(linked, degrees, neighbours, found)

        for member in members:
            within = 0
            for tile, column in enumerate(entity_of):
                within = within + 1 if tile > 0 and column == entity_of[tile - 1] else 0
                entity = entities[member, column]
                rows[member, tile] = (
                    first_row[node_of[entity - base]] + within if entity >= 0 else -1
                )
        counts[patch] = count
    return rows, counts


@kernel
def redundant_members(
    offsets: np.ndarray, facets: np.ndarray, leaks: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """In each set of members that no flux can leave, the one whose net flux the others imply.

    Args:
        offsets: (patches + 1,).
        facets: (members, d), a number from zero within the patch for each inner facet, or -1 if
            no flux can pass it.
        leaks: (members,), whether flux can pass the outer facet.
        ranks: (members,); of each set, the member of the highest is chosen.
    """
    redundant, most = np.empty(len(facets), np.bool_), _largest(offsets)
    numbers = 1
    for facet in facets.flat:
        numbers = max(numbers, facet + 1)
    sides, users = np.empty(numbers, np.int64), np.empty(numbers, np.int64)
    roots, sealed = np.empty(most, np.int64), np.empty(most, np.bool_)
    for patch in range(len(offsets) - 1):
        start, size = offsets[patch], offsets[patch + 1] - offsets[patch]
        for i in range(size):
            roots[i], sealed[i] = i, True
            for j in range(facets.shape[1]):
                sides[facets[start + i, j]] = 0
        for i in range(size):
            for j in range(facets.shape[1]):
                facet = facets[start + i, j]
                if facet < 0:
                    continue
                if sides[facet]:
                    a, b = _root(roots, i), _root(roots, users[facet])
                    a, b = (a, b) if ranks[start + a] > ranks[start + b] else (b, a)
                    roots[b] = a
                sides[facet], users[facet] = sides[facet] + 1, i
        for i in range(size):
            is_open = leaks[start + i]
            for j in range(facets.shape[1]):
                is_open |= facets[start + i, j] >= 0 and sides[facets[start + i, j]] == 1
            sealed[_root(roots, i)] &= not is_open
        for i in range(size):
            redundant[start + i] = roots[i] == i and sealed[i]
    return redundant


@kernel
def group_members(corners: np.ndarray, chosen: np.ndarray, num_corners: int) -> np.ndarray:
    """The chosen members in rows of eight with one corner, padded with -1, roughly in order."""
    groups = np.empty((len(corners) // LANES + num_corners, LANES), np.int32)
    current, filled = np.empty(num_corners, np.int64), np.empty(num_corners, np.int64)
    for corner in range(num_corners):
        filled[corner] = LANES
    count = 0
    for member in range(len(corners)):
        corner = corners[member]
        if not chosen[member]:
            continue
        if filled[corner] == LANES:
            current[corner], filled[corner], count = count, 0, count + 1
            for lane in range(LANES):
                groups[count - 1, lane] = -1
        groups[current[corner], filled[corner]] = member
        filled[corner] += 1
    return groups[:count]


@inline
def _root(roots: np.ndarray, i: int) -> int:
    while roots[i] != i:
        i = roots[i]
    return i


@inline
def _link(linked: np.ndarray, degrees: np.ndarray, nodes: np.ndarray, count: int) -> None:
    """Join each two of the first ``count`` nodes."""
    for a in range(count):
        for b in range(count):
            degrees[nodes[a]] += not linked[nodes[a], nodes[b]]
            linked[nodes[a], nodes[b]] = True


@inline
def _largest(offsets: np.ndarray) -> int:
    size = 1
    for patch in range(len(offsets) - 1):
        size = max(size, offsets[patch + 1] - offsets[patch])
    return size
