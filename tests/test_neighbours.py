"""The package beside MPI, BLAS, PETSc and other versions of DOLFINx."""

import gc
import logging
import os
import runpy
import sys
import weakref
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numba
import numpy as np
import pytest
import threadpoolctl
from dolfinx import fem, jit, mesh
from flows import perturbed_mesh, smooth_flow
from petsc4py import PETSc

import dolfinx_eqflux as eqflux
from dolfinx_eqflux import compat, petsc, runtime
from dolfinx_eqflux.cells.functions import cell_function

WORLD = MPI.COMM_WORLD


def solved(n=3, **options):
    msh = perturbed_mesh(WORLD, 2, n)
    f = smooth_flow(msh, 1.0).f
    return *eqflux.solve_stokes(msh, f, nu=1.0, pair="TH", **options), f


def next_communicator():
    """The handle of a new communicator. MPI reuses those of freed ones, so it counts the living."""
    gc.collect()
    copies = [WORLD.Dup() for _ in range(100)]
    highest = max(copy.py2f() for copy in copies)
    for copy in copies:
        copy.Free()
    return highest


@pytest.mark.serial
def test_ten_thousand_indicators_can_be_kept_and_free_their_mesh():
    msh = mesh.create_unit_square(WORLD, 1, 1)
    kept = [cell_function(msh, np.full(2, i), f"number {i}") for i in range(10_000)]
    assert all((f.x.array == i).all() and f.name == f"number {i}" for i, f in enumerate(kept))
    alive = weakref.ref(msh)
    del msh, kept
    gc.collect()
    assert alive() is None


@pytest.mark.serial
def test_kept_estimates_take_no_communicators():
    solution = solved(2)
    kept = [eqflux.estimate_error(*solution, nu=1.0)]
    before = next_communicator()
    kept += [eqflux.estimate_error(*solution, nu=1.0) for _ in range(40)]
    assert next_communicator() <= before
    assert all(isinstance(vars(estimate)["indicators"], fem.Function) for estimate in kept)


@pytest.mark.serial
@pytest.mark.quick
def test_blas_has_one_thread_unless_the_user_chose(monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    for name in runtime._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2):
        assert (runtime.public_call(threads)(), threads()) == (1, 2)
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert runtime.public_call(threads)() == 2


@pytest.mark.parametrize("compiler", ["numba", "ffcx", None])
def test_compiling_is_announced_once_on_rank_zero(compiler, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(runtime._Call, "announced", False)
    monkeypatch.setattr(jit, "get_options", lambda: {"cache_dir": tmp_path / "cache"})

    @runtime.public_call
    def call():
        if compiler == "numba":
            numba.njit(lambda: 1)()
        elif compiler == "ffcx":
            os.makedirs(tmp_path / "cache" / str(np.random.random()))
        with runtime.phase("go on"):
            pass

    call()
    call()
    assert capsys.readouterr().err.count("compiling") == bool(compiler and WORLD.rank == 0)


@pytest.mark.serial
@pytest.mark.quick
@pytest.mark.parametrize(("terminal", "long"), [(True, 0.0), (False, 0.0), (True, np.inf)])
def test_phases_show_on_a_terminal_in_long_calls(terminal, long, monkeypatch, capsys, caplog):
    monkeypatch.setattr(runtime._Call, "announced", True)
    monkeypatch.setattr(runtime, "_LONG", long)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)

    @runtime.public_call
    def call():
        with runtime.phase("think"):
            pass

    with caplog.at_level(logging.INFO):
        call()
    assert caplog.messages == ["call: think"]
    assert dolfinx.common.timing("eqflux: think")[0] > 0
    shown = "\r\033[Kcall: think ...\r\033[K" if terminal and not long else ""
    assert capsys.readouterr().err == shown


def test_the_users_petsc_options_act_and_survive():
    database = PETSc.Options("eqflux_")
    own = {"pc_type": "none", "ksp_max_it": "1", "ksp_gmres_preallocate": None}
    try:
        for key, value in own.items():
            database.setValue(key, value)
        before = PETSc.Options().getAll()
        with pytest.raises(RuntimeError, match="not converge"):
            solved()
        solved(petsc_options={"pc_type": "lu", "ksp_gmres_preallocate": False})
        assert PETSc.Options().getAll() == before
    finally:
        for key in own:
            database.delValue(key)


@pytest.mark.parametrize("package", ["superlu_dist", None])
def test_another_factorisation_stands_in_for_mumps(package, monkeypatch):
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"This PETSc has no {package}.")

    def bounds():
        solution = solved()
        methods = ("global", "classical")
        return [eqflux.estimate_error(*solution, nu=1, method=m).bound for m in methods]

    expected = bounds()
    monkeypatch.setattr(petsc, "_has_package", lambda name: name == package)
    chosen = petsc._completed(petsc.LU, {})
    assert chosen["pc_factor_mat_solver_type"] == package or chosen["pc_type"] == "python"
    assert bounds() == pytest.approx(expected, rel=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("has_coo", [True, False])
def test_sparse_matrix_with_and_without_the_coo_calls(has_coo, monkeypatch):
    if not has_coo:
        old_calls = ("setUp", "setValuesRCV", "assemble")
        monkeypatch.setattr(
            petsc,
            "set_entries",
            lambda matrix, *entries: compat.set_entries(
                SimpleNamespace(**{name: getattr(matrix, name) for name in old_calls}), *entries
            ),
        )
    size, rng = 4 * WORLD.size, np.random.default_rng(0)
    (rows, columns), values = rng.integers(size, size=(2, 60)), rng.random(60)
    expected = np.zeros((size, size))
    np.add.at(expected, (rows, columns), values)
    mine = slice(None if WORLD.rank == 0 else 0)
    matrix = petsc.sparse_matrix(WORLD, 4, rows[mine], columns[mine], values[mine], 2)
    owned = range(*matrix.getOwnershipRange())
    np.testing.assert_allclose(matrix.getValues(owned, range(size)), expected[owned])
    matrix.destroy()


@pytest.mark.serial
@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("__version__", "0.9.0", "0.10 or later, but this is DOLFINx 0.9.0"),
        ("default_scalar_type", np.complex128, "a complex build"),
        ("default_scalar_type", np.float32, "a single-precision build"),
        ("has_petsc4py", False, "built with petsc4py"),
    ],
)
def test_unfit_installations_are_refused_at_import(name, value, message, monkeypatch):
    monkeypatch.setattr(dolfinx, name, value)
    with pytest.raises(ImportError, match=message):
        runpy.run_path(compat.__file__)


@pytest.mark.serial
@pytest.mark.quick
def test_the_interfaces_of_other_versions(monkeypatch):
    """Stand-ins with the interfaces in the sources of DOLFINx 0.10 and of its main branch."""
    monkeypatch.setattr(dolfinx, "__version__", "0.10.0.post5")
    monkeypatch.setattr(mesh, "create_cell_partitioner", lambda mode: mode)
    old = SimpleNamespace(**runpy.run_path(compat.__file__))
    assert old.cell_partitioner("mode") == "mode"
    assert old.geometry_dofmap(SimpleNamespace(geometry=SimpleNamespace(dofmap=7))) == 7
    assert old.cell_name(SimpleNamespace(cellname=lambda: "triangle")) == "triangle"
    assert old.geometric_dimension(SimpleNamespace(geometric_dimension=lambda: 2)) == 2

    monkeypatch.undo()
    assert compat.sharing_ranks(SimpleNamespace(index_to_dest_ranks=lambda tag: (1, 2))) == (1, 2)
    space = fem.functionspace(mesh.create_unit_square(WORLD, 1, 1), ("P", 1))
    bc = fem.dirichletbc(fem.Function(space), np.zeros(0, dtype=np.int32))
    assert compat.bc_space(SimpleNamespace(function_space=space)) is compat.bc_space(bc)
