"""Every demo runs at a small size, and says what it claims to show."""

import re
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).parents[1]
DEMOS = ROOT / "demos"
WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.long


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    folder = WORLD.bcast(tmp_path)

    def run(name, arguments, *files):
        monkeypatch.setattr(sys, "argv", [name, "--output", str(folder), *arguments.split()])
        runpy.run_path(str(next(ROOT.glob(f"[bd]e*/{name}.py"))), run_name="__main__")
        text = WORLD.bcast(capsys.readouterr().out)
        assert all((folder / file).stat().st_size > 0 for file in files)
        return text

    return run


def efficiencies(text):
    return [float(value) for value in re.findall(r"\((\d[\d.]*)\)", text)]


@pytest.mark.serial
@pytest.mark.parametrize("name", [*sorted(path.stem for path in DEMOS.glob("demo_*.py")), "paper"])
def test_help(run, name, capsys):
    with pytest.raises(SystemExit):
        run(name, "--help")
    assert "--output" in capsys.readouterr().out


def test_square(run):
    local, _, classical = efficiencies(run("demo_square", "--levels 2", "square.png"))[-3:]
    assert 1 <= local < 1.2
    assert classical > 1000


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
    assert "(guaranteed)" in run("demo_cavity", "--size 6", "cavity.png", "cavity.xdmf")


def test_cylinder(run):
    text = run("demo_cylinder", "--tolerance 0.08", "cylinder.png", "cylinder.xdmf")
    assert float(re.search(r"bound (\S+) \(guaranteed\)", text)[1]) < 0.08


@pytest.mark.serial
def test_paper(run):
    text = run("paper", "--levels 1 --cells 20", "paper/tables.md", "paper/lshape_P20.png")
    assert text.count("| published |") == text.count("| our default |") == 12
