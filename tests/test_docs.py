"""The code in the manual and the demo run."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
        if "estimate" in names:
            assert names["estimate"].guaranteed
    assert "eqflux" in names


def test_square_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", "--levels", "2", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "demos" / "demo_square.py"), run_name="__main__")
    if MPI.COMM_WORLD.rank == 0:
        local, _, classical = map(float, re.findall(r"\(([\d.]+)\)", capsys.readouterr().out)[-3:])
        assert 1 <= local < 1.2
        assert classical > 1000
        assert (tmp_path / "square.png").exists()


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_eqflux"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "pip install '.[wheels]'" in result.stderr
