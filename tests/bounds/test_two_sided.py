"""Lower bounds, and intervals for quantities."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from boxes import wave_in_box
from dolfinx import fem, mesh
from flows import facet_integral, integrate, perturbed_mesh, smooth_flow, velocity_error
from meshes import suited
from plain_stokes import taylor_hood
from trials import draw

import dolfinx_eqflux as eqflux

WORLD = MPI.COMM_WORLD


def half_width(interval):
    return (interval.upper - interval.lower) / 2


def holds(interval, value):
    assert interval.guaranteed, interval.notes
    return interval.lower <= value <= interval.upper


def enclose(msh, quantity, pair="TH", **stated):
    solution = eqflux.solve_stokes(msh, pair=pair, **stated)
    return eqflux.estimate_error(*solution, **stated, quantities={"it": quantity}).quantities["it"]


def side(msh, axis, at):
    return mesh.locate_entities_boundary(
        msh, msh.topology.dim - 1, lambda x: abs(x[axis] - at) < 1e-9
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "pair"),
    [(2, pair) for pair in ("SV", "P20", "P31", "P2B", "TH", "BDM")] + [(3, "P2B"), (3, "TH")],
)
def test_lower_bound(dim, pair):
    msh = suited(perturbed_mesh(WORLD, dim, 12 if dim == 2 else 4), pair)
    flow = smooth_flow(msh, 1.0)
    u_h, p_h = eqflux.solve_stokes(msh, flow.f, nu=1, pair=pair)
    estimate = eqflux.estimate_error(u_h, p_h, flow.f, nu=1, lower=True)
    assert (0.85 if dim == 2 else 0.7) <= estimate.lower_bound / velocity_error(flow, u_h) <= 1


def test_the_width_is_a_small_share_of_the_product_and_falls_like_h4():
    widths = []
    for n in (8, 16):
        msh = perturbed_mesh(WORLD, 2, n)
        (x, y), flow = ufl.SpatialCoordinate(msh), smooth_flow(msh, 1.0)
        weight = ufl.as_vector([ufl.sin(3 * y) * x, x**2])
        primal, adjoint = (
            eqflux.estimate_error(
                *eqflux.solve_stokes(msh, f, nu=1, pair="TH"),
                f,
                nu=1,
                quantities={"it": eqflux.Integral(weight)} if f is flow.f else None,
            )
            for f in (flow.f, weight)
        )
        interval = primal.quantities["it"]
        assert holds(interval, integrate(msh, ufl.dot(weight, flow.u)))
        assert half_width(interval) <= 0.15 * primal.bound * adjoint.bound
        widths.append(half_width(interval))
    assert np.log2(widths[0] / widths[1]) > 3.6
    owned = interval.indicators.x.array[: msh.topology.index_map(2).size_local]
    assert WORLD.allreduce(owned @ owned) == pytest.approx(widths[1], rel=1e-6)
    assert (adjoint.lower_bound, dict(adjoint.quantities)) == (None, {})
    with pytest.raises(dataclasses.FrozenInstanceError):
        interval.lower = 0.0


def exact_values(box, facets, direction):
    msh, flow, normal = box.msh, box.flow, ufl.FacetNormal(box.msh)
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    pull = (
        dataclasses.replace(flow, symmetric=True).viscous_stress(flow.u) * normal - flow.p * normal
    )
    turn = ufl.perp(x) if dim == 2 else ufl.cross(fem.Constant(msh, direction), x)
    return {
        "force": -facet_integral(msh, ufl.dot(pull, fem.Constant(msh, direction)), facets),
        "torque": -facet_integral(msh, ufl.dot(pull, turn), facets),
        "flow": facet_integral(msh, ufl.dot(flow.u, normal), box.sides[2]),
        "mean": integrate(msh, ufl.dot(fem.Constant(msh, direction), flow.u)),
        "power": integrate(msh, flow.energy(flow.u, flow.u)),
    }


EQUATIONS = {
    "plain": ("DDTT", {"nu": 0.3}),
    "all terms": ("DDTT", {"nu": lambda y: 1 + y[0] * y[1], "symmetric": True, "alpha": 200.0}),
    "a slip wall": ("SDTT", {"symmetric": True}),
    "3D": ("DDTTTT", {}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", EQUATIONS)
def test_every_quantity_holds_its_value(name):
    kinds, terms = EQUATIONS[name]
    dim = len(kinds) // 2
    box, direction = (
        wave_in_box(WORLD, kinds, 6 if dim == 2 else 2, tilt=0.4, **terms),
        np.array([0.6, 0.8, 0.3][:dim]),
    )
    quantities = {
        "force": eqflux.Force(box.sides[0], direction),
        "torque": eqflux.Torque(box.sides[0], np.zeros(dim), direction if dim == 3 else None),
        "flow": eqflux.FlowRate(box.sides[2]),
        "mean": eqflux.Integral(direction),
        "power": eqflux.Dissipation(),
    }
    stated, values = (
        box.flow.equation | {"boundary": box.boundary},
        exact_values(box, box.sides[0], direction),
    )
    u_h, p_h = eqflux.solve_stokes(box.msh, pair="TH", **stated)
    for factor, share in ((1.0, 0.03 if dim == 2 else 0.5), (0.9, np.inf))[: 4 - dim]:
        u_h.x.array[:] *= factor
        estimate = eqflux.estimate_error(u_h, p_h, **stated, lower=True, quantities=quantities)
        assert 0 < estimate.lower_bound <= velocity_error(box.flow, u_h)
        for key, interval in estimate.quantities.items():
            assert holds(interval, values[key]), key
            assert half_width(interval) < share * max(abs(values[key]), 0.3), key


@pytest.mark.parametrize("kinds", ["SDDD", "SDDT"])
def test_a_force_on_walls_and_slip_facets_that_meet(kinds):
    box, direction = wave_in_box(WORLD, kinds, 6, tilt=0.4, symmetric=True), np.array([1.0, 0.0])
    facets = np.r_[box.facets["S"], box.facets["D"]]
    interval = enclose(
        box.msh, eqflux.Force(facets, direction), boundary=box.boundary, **box.flow.equation
    )
    assert holds(interval, exact_values(box, facets, direction)["force"])


def test_the_quadrature_error_of_a_traction_is_in_the_interval():
    msh = perturbed_mesh(WORLD, 2, 3)
    t = eqflux.Traction((0, abs(ufl.SpatialCoordinate(msh)[1] - 0.6)), side(msh, 0, 1))
    boundary = [t, eqflux.Dirichlet(None, side(msh, 0, 0)), eqflux.Traction(None, None)]
    assert holds(
        enclose(msh, eqflux.Force(side(msh, 0, 0), (0, 1)), f=None, nu=1, boundary=boundary), 0.26
    )


def test_unresolved_wall_data_are_in_the_interval():
    """Only ν∇uᵀn pulls on the one wall, and gives ∫ g."""
    msh = perturbed_mesh(WORLD, 2, 4)
    y, wall = ufl.SpatialCoordinate(msh)[1], side(msh, 0, 0)
    boundary = [eqflux.Dirichlet((0, abs(y * (1 - y)) ** 1.5), wall), eqflux.Traction(None, None)]
    interval = enclose(msh, eqflux.Force(wall, (1, 0)), f=None, nu=1 + y, boundary=boundary)
    assert interval.lower <= 3 * np.pi / 128 <= interval.upper


@pytest.mark.long
def test_a_round_pipe_with_flat_ends_is_guaranteed():
    """Between coaxial circles the flow rate is known; the mesh's walls are within 1% of them."""
    msh = shapes.annulus(WORLD, "tetrahedron", 1, 10)
    ends = [eqflux.Pressure(1.0 - at, side(msh, 2, at), parallel=True) for at in (0, 1)]
    interval = enclose(msh, eqflux.FlowRate(side(msh, 2, 1)), f=None, nu=1, boundary=ends)
    assert interval.guaranteed, interval.notes
    assert (
        abs(interval.value - np.pi / 8 * (15 - 9 / np.log(2))) < half_width(interval) + 0.01 < 0.1
    )


def test_a_traction_on_curved_facets():
    """The one wall carries all of the load."""
    msh = shapes.annulus(WORLD, "triangle", 2, 12)
    tags, x = shapes.round_tags(msh), ufl.SpatialCoordinate(msh)
    t = ufl.as_vector([1 + x[0] * x[1], x[0]])
    stated = {"f": (0.5, 0), "nu": 1, "boundary": [eqflux.Traction(t, tags.find(2))]}
    load = facet_integral(msh, t[0], tags.find(2)) + integrate(msh, fem.Constant(msh, 0.5))
    assert holds(enclose(msh, eqflux.Force(tags.find(1), (1, 0)), **stated), load)


def test_the_torque_on_a_turning_cylinder():
    """Between circles it is -16π/3 for a unit speed; the mesh's walls are within 1e-4 of them."""
    msh = shapes.annulus(WORLD, "triangle", 3, 32)
    inner = shapes.round_tags(msh).find(1)
    stated = {
        "f": None,
        "nu": 1,
        "boundary": [eqflux.Dirichlet(ufl.perp(ufl.SpatialCoordinate(msh)), inner)],
    }
    plain, symmetric = (
        enclose(msh, eqflux.Torque(inner, (0, 0)), **stated, symmetric=s) for s in (False, True)
    )
    assert holds(plain, np.clip(symmetric.value, plain.lower, plain.upper)) and symmetric.guaranteed
    for interval in (plain, symmetric):
        assert abs(interval.value + 16 * np.pi / 3) < half_width(interval) + 1e-3 < 5e-3


def test_the_drag_on_half_a_body_at_a_mirror_line():
    widths = []
    for rows in (slice(None), slice(3, None)):
        kept = np.ones((6, 6), dtype=bool)
        kept[2:4, 2:4] = False
        cells = shapes.voxel_cells("triangle", kept[:, rows]) / 6
        msh = shapes.mapped_mesh(WORLD, "triangle", cells)
        top, whole = (1.0, True) if rows.start is None else (0.5, False)
        body = mesh.locate_entities_boundary(
            msh, 1, lambda x, top=top: (abs(x[0] - 0.5) < 0.2) & (abs(x[1] - top + 0.5) < 0.2)
        )
        mirror = [] if whole else [eqflux.Slip(np.setdiff1d(side(msh, 1, 0.0), body))]
        boundary = [
            eqflux.Pressure(1, side(msh, 0, 0.0)),
            eqflux.Pressure(0, side(msh, 0, 1.0)),
            *mirror,
        ]
        widths.append(enclose(msh, eqflux.Force(body, (1, 0)), f=None, nu=1, boundary=boundary))
    whole, half = widths
    assert whole.guaranteed and half.guaranteed
    assert (
        abs(whole.value - 2 * half.value)
        <= half_width(whole) + 2 * half_width(half)
        < 0.1 * whole.value
    )


@pytest.mark.long
def test_the_flow_rate_of_a_square_duct():
    odd = np.arange(1, 400, 2.0)
    exact = 1 / 12 - 16 / np.pi**5 * (np.tanh(np.pi * odd / 2) / odd**5).sum()
    msh = mesh.create_unit_cube(WORLD, 2, 4, 4)
    ends = [eqflux.Pressure(1.0 - at, side(msh, 0, at), parallel=True) for at in (0, 1)]
    interval = enclose(msh, eqflux.FlowRate(side(msh, 0, 1)), f=None, nu=1, boundary=ends)
    assert holds(interval, exact)
    assert half_width(interval) < 5e-3 * exact


@pytest.mark.long
def test_steering_by_the_quantity_takes_fewer_cells():
    """A vortex stirs one corner of a box, and the mean velocity in the opposite one is wanted."""

    def cells_needed(by_quantity):
        msh = mesh.create_unit_square(WORLD, 4, 4)
        while True:
            x, y = ufl.SpatialCoordinate(msh)
            f = ufl.exp(-100 * ((x - 0.25) ** 2 + (y - 0.25) ** 2)) * ufl.as_vector(
                [0.25 - y, x - 0.25]
            )
            probe = eqflux.Integral((ufl.conditional(ufl.And(x > 0.75, y > 0.75), 16.0, 0.0), 0))
            solution = eqflux.solve_stokes(msh, 1e4 * f, nu=1, pair="TH")
            estimate = eqflux.estimate_error(*solution, 1e4 * f, nu=1, quantities={"probe": probe})
            if half_width(estimate.quantities["probe"]) < 2e-5:
                return msh.topology.index_map(2).size_global
            steering = estimate.quantities["probe"] if by_quantity else estimate
            msh, _ = eqflux.refine(msh, eqflux.mark(steering.indicators, "dorfler", 0.6))

    assert cells_needed(True) < 0.8 * cells_needed(False)


def test_a_force_on_part_of_a_wall_or_on_a_lid_is_no_guarantee():
    msh = perturbed_mesh(WORLD, 2, 4)
    (x, _), lid = ufl.SpatialCoordinate(msh), side(msh, 1, 1.0)
    part = enclose(
        msh,
        eqflux.Force(lid, (1, 0)),
        f=None,
        nu=1,
        boundary=[eqflux.Dirichlet((x * (1 - x), 0), lid)],
    )
    walls = mesh.exterior_facet_indices(msh.topology)
    jumping = enclose(
        msh, eqflux.Force(walls, (1, 0)), f=None, nu=1, boundary=[eqflux.Dirichlet((1, 0), lid)]
    )
    for interval, reason in ((part, "middle of a wall"), (jumping, "jump")):
        assert not interval.guaranteed
        assert np.isfinite(interval.value)
        assert reason in " ".join(interval.notes)


def inner_facets(msh):
    return mesh.locate_entities(msh, 1, lambda x: abs(x[0] - 0.5) < 1e-9)


BAD = {
    r"quantities\['it'\] has no facets": lambda msh: eqflux.FlowRate([]),
    "include interior ones": lambda msh: eqflux.FlowRate(inner_facets(msh)),
    "out of range": lambda msh: eqflux.Force([10**6], (1, 0)),
    "direction must be 2 finite numbers": lambda msh: eqflux.Force(side(msh, 0, 0), (1, 0, 0)),
    "direction is zero": lambda msh: eqflux.Force(side(msh, 0, 0), (0, 0)),
    "centre must be 2": lambda msh: eqflux.Torque(side(msh, 0, 0), 0.5),
    "depends on the pressure's constant": lambda msh: eqflux.Force(side(msh, 0, 0), (1, 0)),
    "weight has shape": lambda msh: eqflux.Integral((1, 0, 0)),
    "quantities must be a dict": lambda msh: eqflux.Dissipation,
}


@pytest.mark.quick
@pytest.mark.timeout(120)
@pytest.mark.parametrize("message", BAD)
def test_bad_quantities(message):
    msh = mesh.create_unit_square(WORLD, 2, 2)
    with pytest.raises((ValueError, TypeError), match=message):
        eqflux.estimate_error(
            *fem.Function(taylor_hood(msh)).split(),
            None,
            nu=1,
            quantities={"it": BAD[message](msh)},
        )


@pytest.mark.timeout(120)
def test_what_has_no_second_side_is_refused():
    solution = fem.Function(taylor_hood(mesh.create_unit_square(WORLD, 2, 2))).split()
    with pytest.raises(NotImplementedError, match="inf_sup gives no lower bound"):
        eqflux.estimate_error(*solution, None, nu=1, lower=True, inf_sup=0.3)
    with pytest.raises(ValueError, match="rigid motion that no condition holds"):
        eqflux.estimate_error(
            *solution,
            None,
            nu=1,
            boundary=[eqflux.Traction(None, None)],
            quantities={"mean": eqflux.Integral((1, 0))},
        )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(18))
def test_random_problems_of_every_kind(seed):
    trial = draw(WORLD, seed, spatial=0.0)
    assert not trial.faults(trial.estimate()), trial.label
