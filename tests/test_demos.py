"""Every demo stands alone, runs at a small size, and shows what it claims to show."""

import ast
import re
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).parents[1]
DEMOS = sorted((ROOT / "demos").glob("*.py"))
WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.long


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    folder = WORLD.bcast(tmp_path / "new")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")

    def run(name, arguments, *files):
        monkeypatch.setattr(sys, "argv", [name, "--output", str(folder), *arguments.split()])
        runpy.run_path(str(next(ROOT.glob(f"[bd]e*/{name}.py"))), run_name="__main__")
        text = WORLD.bcast(capsys.readouterr().out)
        assert all((folder / file).stat().st_size > 0 for file in files)
        return text

    return run


def numbers(pattern, text):
    return [float(value) for value in re.findall(pattern, text)]


def efficiencies(text):
    return numbers(r"\d \((\d[\d.]*)\)", text)


def intervals(text):
    return [tuple(map(float, ends)) for ends in re.findall(r"\[(\S+), (\S+)\] \(guaranteed", text)]


def assert_narrowing(text, width):
    """All intervals share a point, and the last has that relative half-width, but for rounding."""
    lows, highs = zip(*intervals(text), strict=True)
    assert 0 < max(lows) < min(highs)
    assert highs[-1] - lows[-1] < 2.4 * width * highs[-1] < highs[0] - lows[0]


@pytest.mark.serial
@pytest.mark.parametrize("name", [*(path.stem for path in DEMOS), "paper"])
def test_help(run, name, capsys):
    with pytest.raises(SystemExit):
        run(name, "--help")
    assert "--output" in capsys.readouterr().out


@pytest.mark.serial
@pytest.mark.quick
@pytest.mark.parametrize("path", DEMOS, ids=lambda path: path.stem)
def test_demo_stands_alone(path):
    imported = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            imported.add(node.module)
        elif isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
    installed = {"basix", "dolfinx", "matplotlib", "mpi4py", "numpy", "scipy", "ufl"}
    others = {name for name in imported if name.split(".")[0] not in installed}
    assert others - sys.stdlib_module_names == {"dolfinx_eqflux"}


def test_square(run):
    local, _, classical = efficiencies(run("demo_square", "--levels 2", "square.png"))[-3:]
    assert 1 <= local < 1.2
    assert classical > 1000


@pytest.mark.serial
def test_cube(run):
    values = efficiencies(run("demo_cube", "--sizes 2 3", "cube.png"))
    assert len(values) == 4
    assert 1 <= min(values) <= max(values) < 1.5


def test_lshape(run):
    text = run("demo_lshape", "--pairs SV --cells 150", "lshape.png", "lshape_meshes.png")
    assert 1 <= min(efficiencies(text)) < 2
    assert efficiencies(text)[-1] > 100


def test_adaptive_3d(run):
    text = run("demo_adaptive_3d", "--tolerance 2", "adaptive_3d.png", "adaptive_3d_mesh.png")
    assert min(efficiencies(text)) >= 1
    assert "(guaranteed)" in text


def test_cavity(run):
    text = run("demo_cavity", "--size 8", "cavity.png", "cavity.xdmf", "cavity_smooth.png")
    usual, smooth = text.split("The smooth lid")
    assert "(NOT guaranteed)" in usual and "jump" in usual
    (upper,) = numbers(r"bound (\S+) \(guaranteed\)", smooth)
    assert 0.7 * upper < numbers(r"lower bound (\S+)", smooth)[0] < upper


def test_cylinder(run):
    text = run("demo_cylinder", "--width 2e-4 --geometry", "cylinder.png", "cylinder.xdmf")
    assert_narrowing(text, 2e-4)
    (offset,), (lower, upper) = numbers(r"circle's by (\S+)\.", text), intervals(text)[-1]
    assert abs(offset) < 0.02
    assert lower < 132.35745084 + offset < upper


@pytest.mark.serial
def test_cylinder_to_a_tolerance(run):
    text = run("demo_cylinder", "--tolerance 1", "cylinder_convergence.png")
    assert numbers(r"bound (\S+) \(guaranteed\)", text)[0] < 1


def test_channel(run):
    text = run("demo_channel", "--size 2", "channel.png", "channel.pvd")
    ((lower, upper),), (exact,) = intervals(text), numbers(r"exact flow rate is (\S+)", text)
    assert exact == pytest.approx(0.035144253738788 * 5e-9, rel=1e-6, abs=0)
    assert 0.9 * exact < lower < exact < upper < 1.1 * exact


def test_brinkman(run):
    text = run("demo_brinkman", "--size 4 --alphas 1 1e3", "brinkman.png")
    exact = numbers(r"exact mean velocity is (\S+)\.", text)
    assert [a < b < c for (a, c), b in zip(intervals(text), exact, strict=True)] == [True, True]


def test_sinking_block(run):
    assert_narrowing(run("demo_sinking_block", "--width 0.02", "sinking_block.png"), 0.02)


def test_permeability(run):
    assert_narrowing(run("demo_permeability", "--pixels 12 --width 0.03", "permeability.png"), 0.03)


@pytest.mark.serial
def test_paper(run):
    text = run("paper", "--levels 1 --cells 20", "paper/tables.md", "paper/lshape_P20.png")
    assert text.count("| published |") == text.count("| our default |") == 12
