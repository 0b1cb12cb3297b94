"""The code in the manual runs."""

import re
import subprocess
import sys
from pathlib import Path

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


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_eqflux"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "pip install '.[wheels]'" in result.stderr
