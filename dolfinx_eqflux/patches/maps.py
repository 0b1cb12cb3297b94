"""Kernels that map between the reference cell and the cells, eight cells at a time."""

import numpy as np

from dolfinx_eqflux.cells.jit import kernel
from dolfinx_eqflux.patches.simd import BLOCK, LANES, map_vector, multiply, number, store

__all__ = ["map_gradients", "map_vectors"]


@kernel
def map_gradients(
    source: np.ndarray,
    target: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    first: int,
    geometry: tuple,
) -> None:
    """From dofs to gradients, from tensors to their products with the dofs' gradients, or both.

    With R = roots J, the gradient is R G̃(J⁻¹w) J⁻¹.

    Args:
        source: (n, dofs), or tensors (n, modes d d) if ``forward`` is empty.
        target: (n, dofs), or tensors if ``backward`` is empty.
        forward: G̃ (modes d d, dofs), as ``packed`` gives it.
        backward: Its transpose, likewise.
        first: The dofs from here on are Cartesian vectors w.
        geometry: The Jacobians J and their inverses (n, d, d), and the roots (n, 1, 1).
    """
    jacobians, inverses, roots = geometry
    count, dim = jacobians.shape[:2]
    area, inputs, outputs = dim * dim, source.shape[1], target.shape[1]
    num_dofs = inputs if len(forward) else outputs
    entries = backward.shape[1] if len(backward) else outputs
    dofs, tensors = np.empty((num_dofs + BLOCK, LANES)), np.empty((entries + BLOCK, LANES))
    maps = np.empty((4 * area, LANES))  # J⁻¹, J⁻ᵀ, R, Rᵀ.
    given, found = dofs if len(forward) else tensors, dofs if len(backward) else tensors
    for start in range(0, count, LANES):
        for lane in range(LANES):
            cell = min(start + lane, count - 1)
            for i in range(dim):
                for j in range(dim):
                    inverse = number(inverses, cell * area + i * dim + j)
                    scaled = number(jacobians, cell * area + i * dim + j) * number(roots, cell)
                    store(maps, (i * dim + j) * LANES + lane, inverse)
                    store(maps, (area + j * dim + i) * LANES + lane, inverse)
                    store(maps, (2 * area + i * dim + j) * LANES + lane, scaled)
                    store(maps, (3 * area + j * dim + i) * LANES + lane, scaled)
            for i in range(inputs):
                store(given, i * LANES + lane, number(source, cell * inputs + i))

        if len(forward):
            for at in range(first, num_dofs, dim):
                map_vector(dofs, at, 1, maps, area, dim)
            multiply(forward, 0, len(forward), num_dofs, dofs, tensors)
        for back in range(0 if len(forward) else 1, 2 if len(backward) else 1):
            for at in range(0, entries, area):
                for i in range(dim):
                    map_vector(tensors, at + i * dim, 1, maps, back * area, dim)
                for j in range(dim):
                    map_vector(tensors, at + j, dim, maps, (3 - back) * area, dim)
        if len(backward):
            multiply(backward, 0, len(backward), entries, tensors, dofs)
            for at in range(first, num_dofs, dim):
                map_vector(dofs, at, 1, maps, 0, dim)

        for lane in range(min(LANES, count - start)):
            for i in range(outputs):
                store(target, (start + lane) * outputs + i, number(found, i * LANES + lane))


@kernel
def map_vectors(dofs: np.ndarray, maps: np.ndarray, first: int) -> None:
    """In place, w ← w @ maps[c] for each vector w in dofs[c, row, first:]."""
    rows, size, dim = dofs.shape[1], dofs.shape[2], maps.shape[1]
    for line in range(len(dofs) * rows):
        m = line // rows * dim * dim
        for at in range(line * size + first, (line + 1) * size, dim):
            x, y = number(dofs, at), number(dofs, at + 1)
            if dim == 2:
                store(dofs, at, x * number(maps, m) + y * number(maps, m + 2))
                store(dofs, at + 1, x * number(maps, m + 1) + y * number(maps, m + 3))
            else:
                z = number(dofs, at + 2)
                for b in range(3):
                    part = x * number(maps, m + b) + y * number(maps, m + 3 + b)
                    store(dofs, at + b, part + z * number(maps, m + 6 + b))
