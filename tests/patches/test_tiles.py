"""The tiled solver against dense linear algebra."""

import numpy as np
import pytest

from dolfinx_eqflux.patches.simd import TILE
from dolfinx_eqflux.patches.tiles import factorise_tiles, fill_in, solve_tiles

pytestmark = [pytest.mark.serial, pytest.mark.quick]


@pytest.mark.parametrize("seed", range(8))
def test_random_saddle_points(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(2, 14))
    pattern = np.triu(rng.random((rows, rows)) < rng.random(), 1) | np.eye(rows, dtype=bool)
    pattern[:, -1] = True
    upper = np.kron(pattern, np.ones((TILE, TILE))) * rng.normal(size=(rows * TILE,) * 2)
    matrix = upper + upper.T + 4 * rows * TILE * np.eye(rows * TILE)
    matrix[-TILE:, -TILE:] = 0.0
    expected = rng.normal(size=(rows, TILE))

    links, firsts = np.argwhere(pattern).astype(np.int32, order="C") * TILE, np.array([0, rows])
    starts, columns = fill_in(np.array([0, len(links)]), links, firsts)
    blocks = matrix.reshape(rows, TILE, rows, TILE).swapaxes(1, 2)
    tiles = np.ascontiguousarray(blocks[np.repeat(np.arange(rows), np.diff(starts)), columns])
    sizes = matrix.diagonal().reshape(rows, TILE).copy()
    sizes[-1] = -1.0
    assert 0 < factorise_tiles(tiles, starts, columns, sizes) < 1
    x = np.r_[matrix @ expected.ravel(), np.zeros(TILE)].reshape(-1, TILE)
    free = np.full(rows, -1, np.int32), np.zeros((0, TILE, TILE))
    solve_tiles(tiles.ravel(), starts, columns, firsts, *free, x)
    np.testing.assert_allclose(x[:-1], expected, atol=1e-9)
