"""The manual's code runs and prints what the manual shows, and its messages are the package's."""

import ast
import re
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

import dolfinx_eqflux as eqflux

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [
    p for p in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))] if "```python" in p.read_text()
]
# A block of code, and its output if that follows it.
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d[\d.,]*(?:e[-+]\d+)?")
INTERVAL = re.compile(r"\[(\S+), (\S+)\] \(guaranteed\)")
IN_PARALLEL = {"README.md", "tutorial.md", "adaptivity.md", "use.md"}


def wording(text):
    """The distinct lines, less their numbers, which change with the ranks and the round-off."""
    return list(
        dict.fromkeys(" ".join(NUMBER.sub("#", line).split()) for line in text.splitlines())
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.serial] * (page.name not in IN_PARALLEL)
        )
        for page in PAGES
    ],
)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(MPI.COMM_WORLD.bcast(tmp_path))
    names = {}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(code, names)
        printed = capsys.readouterr().out
        if "estimate" in names:
            assert names["estimate"].guaranteed
        if shown:
            assert wording(printed) == wording(shown)
            for pairs in zip(INTERVAL.findall(printed), INTERVAL.findall(shown), strict=False):
                lows, highs = ([float(end) for end in ends] for ends in zip(*pairs, strict=True))
                assert max(lows) <= min(highs)  # Both hold the exact value.
    assert "eqflux" in names
    names.clear()  # On all ranks at once, since deleting a LinearProblem is collective.


@pytest.mark.serial
@pytest.mark.quick
def test_the_front_pages_show_the_cylinder_demo():
    (call,) = {
        re.search(r"```py\n(.*)", page.read_text())[1]
        for page in (ROOT / "README.md", DOCS / "index.md")
    }
    assert call.startswith("estimate = eqflux.certify(a == L, w, bcs, quantities=")
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    recorded = (DOCS / "printed" / "cylinder.txt").read_text().splitlines()
    assert shown and set(shown.splitlines()) - {"  …"} <= set(recorded)


@pytest.mark.serial
@pytest.mark.quick
def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (DOCS / "api.md").read_text(), re.MULTILINE)
    assert set(eqflux.__all__) <= set(listed)


@pytest.mark.serial
@pytest.mark.quick
def test_quoted_messages_exist_and_each_source_of_notes_is_quoted():
    quotes = re.findall(r"^\| `(.*?)`", (DOCS / "messages.md").read_text(), re.MULTILINE)
    unseen = {part for quote in quotes for part in quote.split("…")}
    parts, unquoted = [part for part in unseen if len(part) > 15], []
    for path in (ROOT / "dolfinx_eqflux").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        text = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
        unseen = {part for part in unseen if part not in text}
        if "Finding(" in path.read_text() and not any(part in text for part in parts):
            unquoted.append(path.name)
    assert (unseen, unquoted) == (set(), [])


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_eqflux"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "pip install '.[wheels]'" in result.stderr
