"""The compiled cell operators against their formulas."""

import numpy as np
import pytest

from dolfinx_eqflux.admissible.split import split_tables
from dolfinx_eqflux.equilibration.weak_gradient import hybrid_tables
from dolfinx_eqflux.patches.gradients import CellGradients

pytestmark = [pytest.mark.serial, pytest.mark.quick]


@pytest.mark.parametrize("count", [0, 1, 8, 13])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("tables", "order"), [(hybrid_tables, 1), (split_tables, 3)])
def test_operators_follow_their_formulas(tables, order, dim, count):
    rng, space = np.random.default_rng(count), tables(dim, order)
    jacobians = np.eye(dim) + 0.3 * rng.normal(size=(count, dim, dim))
    weights, masses = rng.random((2, count))
    operators, inverses = CellGradients(jacobians, space, weights, masses), np.linalg.inv(jacobians)
    dofs, size = rng.normal(size=(count, len(space.outflow))), len(space.outflow)

    maps = np.tile(np.eye(size), (count, 1, 1))
    for at in range(space.num_bubbles, size, dim):
        maps[:, at : at + dim, at : at + dim] = inverses
    volumes = np.abs(np.linalg.det(jacobians))
    factors = (np.sqrt(weights * volumes), jacobians, space.gradient, inverses, maps)
    gradients = np.einsum("n,nia,mabx,nbj,nxy->nmijy", *factors, optimize=True)
    values = np.einsum("nia,max,nxy->nmiy", jacobians, space.values, maps, optimize=True)
    matrices = np.einsum("nmijx,nmijy->nxy", gradients, gradients)
    matrices += np.einsum("n,nmix,nmiy->nxy", masses * volumes, values, values)

    tensors = rng.normal(size=gradients.shape[:4])
    for result, expected in [
        (operators.gradient(dofs), np.einsum("nmijx,nx->nmij", gradients, dofs)),
        (operators.test_tensor(tensors), np.einsum("nmijx,nmij->nx", gradients, tensors)),
        (operators.apply(dofs), np.einsum("nxy,ny->nx", matrices, dofs)),
        (operators.stiffness(np.arange(count)), matrices),
        (operators.root().mT @ operators.root(), matrices),
    ]:
        np.testing.assert_allclose(result, expected, atol=1e-12 * np.abs(expected).max(initial=0))
