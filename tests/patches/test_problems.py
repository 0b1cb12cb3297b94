"""Patch problems against dense algebra, on any cells, by each solver and with any memory."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dense_patches import Case

from dolfinx_eqflux.patches import problems
from dolfinx_eqflux.patches.cholesky import Cholesky
from dolfinx_eqflux.patches.problems import OUTER, PatchProblems
from dolfinx_eqflux.patches.store import FactorStore

SPACES = [("stress", 2), ("lifting", 3)]


@pytest.mark.serial
@pytest.mark.parametrize(("space", "order"), SPACES)
@pytest.mark.parametrize(
    ("dim", "n", "extra", "options"),
    [
        (2, 3, 0, {"sides": "www"}),
        (2, 3, 0, {"sides": "ooo"}),
        (2, 3, 0, {"sides": "ntw", "tilt": 0.3}),
        (2, 3, 0, {"sides": "nwo", "contrast": 1e8}),
        (2, 3, 0, {"sides": "tno", "mass": 1e8}),
        (2, 3, 0, {"sides": "wwo", "ratio": 100, "tilt": 0.3}),
        (2, 2, 5, {"sides": "nnn", "contrast": 1e6, "mass": 1e4}),
        (3, 1, 0, {"sides": "nto", "tilt": 0.3}),
        (3, 1, 0, {"sides": "www", "contrast": 1e6, "mass": 1e8}),
        (3, 1, 1, {"sides": "owt"}),
    ],
)
def test_kernel_and_petsc_equal_dense_algebra(space, order, dim, n, extra, options):
    case = Case(space, dim, n, order + extra, **options)
    loads, fluxes = case.loads(), case.fluxes()
    expected = case.dense(loads, fluxes)
    for patch_solver in ("kernel", "petsc"):
        assert case.distance(case.problems(patch_solver).solve(loads, fluxes), expected) < 3e-9


@pytest.mark.serial
@pytest.mark.parametrize(("space", "order"), SPACES)
def test_orthogonal_factors_equal_dense_algebra(space, order, monkeypatch):
    def break_down(cholesky, factors, *_):
        factors[:] = np.nan
        return 0.0

    monkeypatch.setattr(Cholesky, "factorise", break_down)
    for dim, n in ((2, 3), (3, 1)):
        case = Case(space, dim, n, order, "ntw", tilt=0.3, contrast=1e4, mass=1e4)
        loads, fluxes = case.loads(), case.fluxes()
        assert (
            case.distance(case.problems().solve(loads, fluxes), case.dense(loads, fluxes)) < 1e-10
        )


@pytest.mark.parametrize(
    ("dim", "n", "order", "sides", "ratio", "tilt"),
    [
        (2, 4, 2, "wwo", 1e3, 0.0),
        (2, 4, 2, "www", 1e4, 0.3),
        (2, 4, 2, "nnw", 1e6, 0.3),
        (2, 2, 6, "ooo", 1e5, 0.3),
        (3, 1, 2, "wwo", 1e6, 0.3),
    ],
)
def test_flat_patches_reproduce_a_global_field(dim, n, order, sides, ratio, tilt):
    """That is why sweeps keep the equilibrium. Round-off in the field itself is 1e-16 ratio²."""
    case = Case("stress", dim, n, order, sides, ratio, tilt, comm=MPI.COMM_WORLD)
    inner, solver = case.entities != OUTER, case.problems()
    held = (case.orders[:, inner], case.entities[inner], case.freedom)
    field = PatchProblems(case.patches, case.operators, *held).solve(case.loads())
    result = solver.solve(case.operators.apply(field)[:, None])
    assert case.distance(result, (dim + 1) * field) < 1e-14 * ratio**2
    assert 0 < solver.error() < 1e-14 * ratio**2


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "n", "order"), [(2, 3, 3), (2, 2, 6), (3, 1, 3)])
def test_flat_liftings_carry_their_fluxes(dim, n, order):
    case = Case("lifting", dim, n, order, "www", 1e6, 0.3)
    loads, fluxes, every = case.loads(), case.fluxes(), np.arange(len(case.labels))
    dofs = case.problems().solve(0 * loads, fluxes)
    outflows = np.vecdot(case.operators.outflow(every), dofs)
    np.testing.assert_allclose(outflows, fluxes.sum(axis=1), atol=1e-8 * np.abs(fluxes).max())
    assert case.distance(case.problems().solve(loads), case.dense(loads, 0 * fluxes)) < 1e-6


@pytest.mark.parametrize("patch_solver", ["kernel", "petsc"])
def test_a_chosen_solver_that_fails_says_so_on_all_ranks(patch_solver):
    case = Case("stress", 2, 2, 2, "wwo", 1e6, comm=MPI.COMM_WORLD)
    with pytest.raises(RuntimeError, match='patch_solver="auto"'):
        case.problems(patch_solver).solve(case.loads())


@pytest.mark.serial
def test_petsc_takes_the_options():
    case = Case("stress", 2, 2, 2)
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(RuntimeError, match="petsc_options"):
        case.problems("petsc", options).solve(case.loads())


@pytest.mark.parametrize("patch_solver", ["auto", "petsc"])
@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 5), (3, 2)])
def test_ranks_change_nothing(dim, n, patch_solver):
    options = {"sides": "ntw", "contrast": 1e6, "mass": 1e4}
    shared, own = (
        Case("stress", dim, n, 2, **options, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    energies = np.zeros(len(own.labels))
    # A cell's dofs depend on the numbering, so compare energies, for constant tensors.
    for case, solver, sign in ((shared, patch_solver, 1), (own, "auto", -1)):
        operators = case.operators
        tensors = np.zeros((len(case.labels), *operators.space.gradient.shape[:3]))
        tensors[:, 0] = case.draw(dim, dim)
        dofs = case.problems(solver).solve(operators.test_tensor(tensors)[:, None])
        energies[case.labels] += sign * (case.root(dofs) ** 2).sum(axis=1)
    assert np.abs(energies[shared.labels]).max(initial=0.0) < 1e-8


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "n"), [(2, 6), (3, 2)])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.7, 1.0])
def test_any_memory_budget_gives_the_same(dim, n, share, monkeypatch):
    monkeypatch.setattr(problems, "_CHUNK_BYTES", {2: 2**16, 3: 2**20})
    case, calls, factorise = Case("stress", dim, n, 2, "nwo"), [], Cholesky.factorise
    monkeypatch.setattr(Cholesky, "factorise", lambda *a: calls.append(a) or factorise(*a))
    solver, other, loads = case.problems(), case.problems(), case.loads()
    solver._budget = other._budget = int(share * 8 * sum(batch.size for batch in solver._batches))
    first, batches = solver.solve(loads), len(calls)
    assert case.distance(solver.solve(loads), first) < 1e-11
    again = len(calls) - batches
    assert again == 0 if share > (0.9, 0.5)[dim - 2] else (again < batches) == (share > 0)
    other.solve(2 * loads)  # It takes the memory.
    assert case.distance(solver.solve(loads), first) < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize("options", [{"ratio": 30}, {"size": 1e-20}, {"size": 1e20}])
def test_factors_are_not_rounded_where_that_would_lose_digits(options, monkeypatch):
    monkeypatch.setattr(problems, "_CHUNK_BYTES", {3: 2**20})
    case = Case("stress", 3, 2, 2, "wwo", **options)
    solver, loads = case.problems(), case.loads()
    solver._budget = 5 * sum(batch.size for batch in solver._batches)
    first = solver.solve(loads)
    for _ in range(2):
        assert case.distance(solver.solve(loads), first) < 1e-11
    assert any(batch._kept for batch in solver._batches)


@pytest.mark.serial
def test_kernels_compile_where_no_cache_is_writable():
    """With no place that numba may look in, it behaves as if none were writable."""
    code = "import numpy as np, dolfinx_eqflux.patches.sweeps as s; a = np.ones(2)\n"
    code += "s.add_multiple(a, 2.0, np.ones(2)); print(a, s.add_multiple.stats.cache_path)"
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == "[3. 3.] None"


@pytest.mark.serial
@pytest.mark.quick
def test_the_store_keeps_to_its_budget_and_lends_free_blocks_again():
    class Borrower:
        released = False

        def release(self):
            self.released = True

    store, first, second, third = FactorStore(1, 2, 1, False), Borrower(), Borrower(), Borrower()
    blocks = [store.lend(borrower, 400, 1000) for borrower in (first, second)]
    assert not np.shares_memory(*blocks)
    assert not first.released
    block = store.lend(third, 300, 1000)
    assert [(b.released, store.holds(b)) for b in (first, second)] == [(True, False)] * 2
    assert any(np.shares_memory(block, old) for old in blocks)
    assert FactorStore(10**6, 2, 1, False).budget(21) <= 2**28
