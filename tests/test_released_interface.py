"""Programs written against commit 594aac3 keep working: its names, arguments and fixed designs."""

import dataclasses
import inspect

from mpi4py import MPI

import pytest
from boxes import wave_in_box

import dolfinx_eqflux as eqflux
from dolfinx_eqflux.estimate import ErrorEstimate, Terms

pytestmark = pytest.mark.quick

# Each name's positional arguments in order, then the defaults of all that have one.
REQUIRED = inspect.Parameter.empty
SOLVER = {"nu": REQUIRED, "quadrature_degree": None, "petsc_options": None}
CHOICES = {"method": "local", "order": None, "sweeps": None, "constants": "computed"}
SIGNATURES = {
    "Dirichlet": ("g facets", {"facets": None}),
    "Traction": ("t facets", {}),
    "Slip": ("facets", {}),
    "ErrorEstimate": ("bound indicators terms guaranteed notes", {}),
    "barycentric_refine": ("msh", {}),
    "barycentric_tags": ("msh split facet_tags", {}),
    "macro_indicators": ("msh indicators", {}),
    "mark": ("indicators strategy theta", {"strategy": "maximum", "theta": 0.25}),
    "refine": ("msh cells facet_tags", {"facet_tags": None}),
    "stress_element": ("cell degree", {}),
    "least_stress": ("u_h p_h f", SOLVER | {"mcs": False, "order": None}),
    "solve_stokes": ("msh f", SOLVER | {"pair": REQUIRED, "boundary": None}),
    "estimate_error": (
        "u_h p_h f",
        SOLVER | CHOICES | {"boundary": None, "bcs": None, "inf_sup": None},
    ),
}
# The bound and its terms with sweeps=0, constants="unit", inf_sup=0.3, as that commit gives them.
VALUES = {
    ("DTSD", "TH", "local"): (2.3356641, 0.14510431, 2.1702871, 0.41040525, 0.032438655),
    ("DTSD", "TH", "global"): (2.3244781, 0.13070794, 2.1702871, 0.41040525, 0.032438655),
    ("DTSD", "TH", "mcs"): (2.3420563, 0.15573417, 2.1702871, 0.41040525, 0.032438655),
    ("DTSD", "TH", "classical"): (0.50641279, 0.19005, 0.065473918, 0.41040525, 0.032438655),
    ("DDDD", "P2B", "local"): (2.9400939, 0.3706348, 2.5752817, 0.47089435, 0.054928847),
    ("DTSSSD", "TH", "local"): (26.974197, 0.59789846, 26.325141, 1.1433363, 0.74162118),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    positional, defaults = SIGNATURES[name][0].split(), SIGNATURES[name][1]
    parameters = inspect.signature(getattr(eqflux, name)).parameters
    assert name in eqflux.__all__
    assert list(parameters)[: len(positional)] == positional
    assert all(parameters[p].kind == inspect.Parameter.POSITIONAL_OR_KEYWORD for p in positional)
    assert {p: parameters[p].default for p in defaults} == defaults
    added = parameters.keys() - {*positional, *defaults, "_build_stress"}
    assert all(parameters[p].default is not REQUIRED for p in added)


def test_result_types():
    assert ErrorEstimate is eqflux.ErrorEstimate
    names = [field.name for field in dataclasses.fields(Terms)]
    assert names[:4] == ["stress", "oscillation", "divergence", "boundary"]
    assert hasattr(ErrorEstimate, "stress")


@pytest.mark.parametrize(("kinds", "pair", "method"), VALUES)
def test_fixed_designs(kinds, pair, method):
    box = wave_in_box(MPI.COMM_WORLD, kinds, 4 if len(kinds) == 4 else 2, tilt=0.4)
    problem = {"f": box.flow.f, "nu": 1.0, "boundary": box.boundary}
    solution = eqflux.solve_stokes(box.msh, pair=pair, **problem)
    estimate = eqflux.estimate_error(
        *solution, **problem, method=method, sweeps=0, constants="unit", inf_sup=0.3
    )
    found = (estimate.bound, *dataclasses.astuple(estimate.terms)[:4])
    assert found == pytest.approx(VALUES[kinds, pair, method], rel=1e-6)
