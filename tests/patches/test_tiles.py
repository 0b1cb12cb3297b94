"""The tiled solver against dense linear algebra."""

import numpy as np
import pytest

from dolfinx_eqflux.patches.tiles import DEPTH, TILE, fill_in, solve_tiles

pytestmark = [pytest.mark.serial, pytest.mark.quick]


@pytest.mark.parametrize("seed", range(8))
def test_random_saddle_points_with_a_redundant_constraint(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(2, 14))
    pattern = np.triu(rng.random((rows, rows)) < rng.random(), 1) | np.eye(rows, dtype=bool)
    pattern[:, -1] = True
    upper = np.kron(pattern, np.ones((TILE, TILE))) * rng.normal(size=(rows * TILE,) * 2)
    matrix = upper + upper.T + 4 * rows * TILE * np.eye(rows * TILE)
    matrix[-TILE:, -TILE:] = 0.0
    matrix[-1] = matrix[:, -1] = matrix[-2] + matrix[-3]
    expected = rng.normal(size=rows * TILE)

    index = np.where(pattern, 0, -1).astype(np.int32)
    starts, columns = np.empty(rows + 1, np.int64), np.empty(rows * rows, np.int32)
    count = fill_in(index, starts, columns)
    tiles = matrix.reshape(rows, TILE, rows, TILE).swapaxes(1, 2)[index >= 0]
    assert len(tiles) == count
    signs, x = np.ones((rows, TILE)), (matrix @ expected).reshape(rows, TILE)
    signs[-1] = -1.0
    solve_tiles(tiles, index, starts, columns, signs, x, np.empty((2 * DEPTH * rows, TILE, TILE)))
    np.testing.assert_allclose(x[:-1].ravel(), expected[:-TILE], atol=1e-11)
    assert x[-1, -1] == 0
