"""No import runs up the layers."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dolfinx_eqflux"
# A module may import from its own folder, and from the rows above its own.
LAYERS = [
    {"compat", "data_types", "findings", "private", "tolerances"},
    {"checks", "elements", "runtime"},
    {"cells", "petsc"},
    {"adaptivity", "patches", "settings"},
    {"problem"},
    {"admissible", "oscillation", "stokes"},
    {"equilibration"},
    {"output"},
    {"result"},
    {"bounds"},
    {"estimate"},
    {"__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
pytestmark = [pytest.mark.serial, pytest.mark.quick]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("dolfinx_eqflux."))


def test_imports_run_down():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in imported_parts(path):
            assert other == own or HEIGHT[other] < HEIGHT[own], f"{path} imports {other}"
