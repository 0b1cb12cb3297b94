"""Compiled kernels that find each patch's unknowns, and order them for elimination."""

import numpy as np

from dolfinx_eqflux.patches.tiles import kernel

__all__ = ["number_entities", "number_tiles"]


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
def number_tiles(
    offsets: np.ndarray, entities: np.ndarray, entity_of: np.ndarray, private: np.ndarray
) -> np.ndarray:
    """Number each patch's rows of tiles: private ones first, then by minimum degree.

    Args:
        offsets: (patches + 1,).
        entities: (members, masks), from ``number_entities``.
        entity_of: The column of ``entities`` for each shared tile of a member; equal ones adjoin.
        private: (members, private tiles), whether each is in use.

    Returns:
        (members, private and shared tiles): the row, or -1 for a tile that is held at zero.
    """
    width, own = entities.shape[1], private.shape[1]
    rows = np.full((len(entities), own + len(entity_of)), -1, dtype=np.int32)
    most = _largest(offsets) * width
    node_of, first_row, degrees, sizes, neighbours = [np.empty(most, np.int64) for _ in range(5)]
    space = np.empty(most * most, dtype=np.bool_)
    for patch in range(len(offsets) - 1):
        members, base = range(offsets[patch], offsets[patch + 1]), offsets[patch] * width
        count = nodes = 0
        for member in members:
            for tile in range(own):
                if private[member, tile]:
                    rows[member, tile] = count
                    count += 1
            for column in range(width):
                if entities[member, column] == member * width + column:
                    node_of[entities[member, column] - base] = nodes
                    sizes[nodes], degrees[nodes] = 0, 0
                    for entity in entity_of:
                        sizes[nodes] += entity == column
                    nodes += 1

        linked = space[: nodes * nodes].reshape(nodes, nodes)
        linked[:] = False
        for member in members:
            found = 0
            for column in range(width):
                if entities[member, column] >= 0:
                    neighbours[found] = node_of[entities[member, column] - base]
                    found += 1
            _link(linked, degrees, neighbours, found)
        for _ in range(nodes):
            best, found = np.argmin(degrees[:nodes]), 0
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
                if entities[member, column] >= 0:
                    node = node_of[entities[member, column] - base]
                    rows[member, own + tile] = first_row[node] + within
    return rows


@kernel
def _link(linked: np.ndarray, degrees: np.ndarray, nodes: np.ndarray, count: int) -> None:
    """Join each two of the first ``count`` nodes."""
    for a in range(count):
        for b in range(count):
            degrees[nodes[a]] += not linked[nodes[a], nodes[b]]
            linked[nodes[a], nodes[b]] = True


@kernel
def _largest(offsets: np.ndarray) -> int:
    size = 1
    for patch in range(len(offsets) - 1):
        size = max(size, offsets[patch + 1] - offsets[patch])
    return size
