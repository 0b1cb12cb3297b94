"""The walk along a tape that encloses an expression on parts of cells."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dolfinx_eqflux.cells.enclosures.bernstein import bernstein_of
from dolfinx_eqflux.cells.enclosures.intervals import Interval, interval_of
from dolfinx_eqflux.cells.enclosures.models import (
    INTERPOLATION_FACTOR,
    Model,
    analytic,
    chosen,
    merged,
    polynomial,
    tails,
    tightened,
)
from dolfinx_eqflux.cells.enclosures.parts import COORDINATE_NOISE, Parts, Region
from dolfinx_eqflux.cells.enclosures.tameness import is_tame
from dolfinx_eqflux.cells.sampling import Sampler, slices
from dolfinx_eqflux.cells.tape import ONE, ZERO
from dolfinx_eqflux.elements.polynomials import quadrature

__all__ = ["CURVED", "PLANE", "Enclosure", "enclose"]

# The kinds of switch that may cross a part.
CURVED, PLANE = 1, 2
_COMPARISONS = ("lt", "le", "eq", "minvalue", "maxvalue")
# The functions that are singular at zero or steep near it, with the size that their argument must
# reach for cuts to pay. An exponential is steep near its greatest value.
_GRADED = {
    "division": 0,
    "sqrt": 0,
    "ln": 0,
    "power": 0,
    "exp": 32,
    "tanh": 16,
    "erf": 16,
    "logistic": 32,
    "atan": 16,
}
# Towards a singular plane, each layer is this much thinner than the last.
_GRADING = 4
_SWITCHES = (*_COMPARISONS, "abs", "sign", "atan2", "conditional")
# Polynomials up to this degree are bounded as a whole, and higher ones from their factors.
_WHOLE_DEGREE = 6
# So many values of all nodes are held at a time.
_VALUES_PER_CHUNK = 2**18
# A Function that is no polynomial on a simplex may be this many times farther from its fit than
# it is seen to be.
_FIT_SAFETY = 4


@dataclass(frozen=True)
class Enclosure:
    """An expression with C entries on P parts. Each array's last axis has length P.

    Attributes:
        radii: (ρ, P), as in ``Model``, for the Euclidean norm of the entries. So the next three.
        degree: The degree of the analytic part.
        slack: A bound on the rest.
        magnitude: The size at the centre, if no terms cancelled.
        low: (C, P), a bound on each entry from below,
        high: and from above.
        least: (C, P), the least value that was seen,
        most: and the greatest.
        analytic: Whether it provably has no switch and no singularity there.
        tame: Whether besides it has no feature much narrower than the part.
        switch: ``PLANE`` or ``CURVED`` if a switch may cross the part, and otherwise zero.
        heights: (2, m + 1, P), the vertex values of two linear functions between whose zeros it is.
    """

    radii: np.ndarray
    degree: np.ndarray
    slack: np.ndarray
    magnitude: np.ndarray
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    most: np.ndarray
    analytic: np.ndarray
    tame: np.ndarray
    switch: np.ndarray
    heights: np.ndarray

    def __getitem__(self, kept: np.ndarray) -> "Enclosure":
        return Enclosure(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    @staticmethod
    def joined(groups: Sequence["Enclosure"]) -> "Enclosure":
        """The parts of all the groups, in turn."""
        columns = ([getattr(group, field.name) for group in groups] for field in fields(Enclosure))
        return Enclosure(*(np.concatenate(column, axis=-1) for column in columns))

    def misfit(self, degree: int | np.ndarray) -> np.ndarray:
        """A bound (P,) on the distance from the polynomials of a degree, in the maximum norm."""
        with np.errstate(all="ignore"):
            taylor = self.slack + np.where(self.degree <= degree, 0.0, tails(self.radii, degree))
            spread = np.sqrt(((self.high - self.low) ** 2).sum(axis=0)) / 2
        return np.fmin(np.fmin(taylor, spread), np.inf)


def enclose(
    sampler: Sampler,
    region: Region,
    parts: Parts,
    ranges: bool = True,
    noise: float = COORDINATE_NOISE,
    group: int = 1,
) -> Enclosure:
    """The expression of a native sampler on the parts, less rims as wide as the ``noise``.

    Without ``ranges``, which is several times faster, those are infinite unless there is a switch.
    Then each ``group`` of consecutive parts may also share one enclosure, which is faster again.
    """
    needed = sampler.tape.needed(sampler.outputs.ravel().tolist())
    ranges = ranges or any(sampler.tape.nodes[i].kind in _SWITCHES for i in needed)
    group = 1 if ranges else group
    step = min(group * max(512, _VALUES_PER_CHUNK // len(needed)), 2**14)
    chunks = list(slices(len(parts), step)) or [slice(0, 0)]
    with np.errstate(all="ignore"):
        walks = (_Walk(sampler, region, parts[chunk], ranges, noise) for chunk in chunks)
        return Enclosure.joined([walk.enclosure(group) for walk in walks])


class _Walk:
    """The model of each node on some parts, and the switch on which it may depend."""

    def __init__(
        self, sampler: Sampler, region: Region, parts: Parts, ranges: bool, noise: float
    ) -> None:
        self._sampler, self._tape, self._region, self._parts = sampler, sampler.tape, region, parts
        self._ranges, self._quadratic = ranges, bernstein_of(region.dim, 2)
        centre = np.full((1, region.dim), 1 / (region.dim + 1))
        self._sites = np.vstack([centre, self._quadratic.nodes]) if ranges else centre
        self._shrinkage = region.shrinkage(parts, noise) if ranges else None
        self._models: dict[int, Model] = {}
        # For nodes with a singularity on a plane, the heights of a cut that grades towards it.
        self._gradings: dict[int, np.ndarray] = {}
        # A switch is told by the node whose sign decides it, plus its kind times `_step`. A
        # grading is told by its node plus half a step.
        self._switches: dict[int, np.ndarray] = {}
        self._outputs = sampler.outputs.ravel().tolist()
        needed = self._tape.needed(self._outputs, self._is_whole)
        self._deciders = {i: self._decider(i) for i in needed if not self._is_whole(i)}
        self._step = 2 * len(self._tape.nodes)
        roots = [ONE, ZERO, *self._outputs, *filter(None, self._deciders.values())]
        self._order = self._tape.needed(roots, self._is_whole)

    def enclosure(self, group: int) -> Enclosure:
        self._start([i for i in self._order if self._is_whole(i)])
        groups = np.arange(len(self._parts)) // group
        if group > 1:
            self._models = {i: merged(model, group) for i, model in self._models.items()}
            self._parts = self._parts[::group]
        for index in self._order:
            self._model(index)
        found = self._gathered()
        return found[groups] if group > 1 else found

    def _gathered(self) -> Enclosure:
        outputs, count = [self._models[i] for i in self._outputs], len(self._parts)
        values = np.array([model.values for model in outputs])
        low, high = (np.full((len(outputs), count), end) for end in (-np.inf, np.inf))
        if self._ranges:
            low, high = np.array(
                [tightened(model, self._quadratic).interval for model in outputs]
            ).swapaxes(0, 1)

        def length(name: str) -> np.ndarray:
            return np.fmin(np.sqrt(sum(getattr(model, name) ** 2 for model in outputs)), np.inf)

        switch, deciders = np.divmod(self._switch_of(self._outputs), self._step)
        heights = np.zeros((2, self._region.dim + 1, count))
        for decider in np.unique(deciders[switch > 0]):
            heights = np.where(deciders == decider, self._heights(decider), heights)
        crossed = (heights[0].min(axis=0) < 0) & (heights[0].max(axis=0) > 0)
        switch[(switch == PLANE) & ~crossed] = CURVED
        regular = np.all([model.regular for model in outputs], axis=0)
        tame = regular & (self._ranges and is_tame(self._tape, self._models, self._order))
        degree = np.max([model.degree for model in outputs], axis=0)
        seen = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        sizes = length("slack"), np.nan_to_num(length("magnitude"), posinf=0.0)
        return Enclosure(
            length("radii"), degree, *sizes, low, high, *seen, regular, tame, switch, heights
        )

    def _is_whole(self, index: int) -> bool:
        highest = _WHOLE_DEGREE if self._ranges else 1
        return self._tape.degrees[index] <= highest or not self._tape.nodes[index].operands

    def _decider(self, index: int) -> int | None:
        """The node whose sign tells on which side of a switch a point is."""
        tape, (kind, operands, _) = self._tape, self._tape.nodes[index]
        if kind not in _COMPARISONS:
            return operands[0] if kind in ("abs", "sign", "atan2") else None
        sides = list(operands)
        for root, other in (0, 1), (1, 0):
            # A distance is compared by its square, which is a polynomial.
            if tape.nodes[operands[root]].kind == "sqrt" and tape.degrees[operands[other]] == 0:
                sides[root] = tape.nodes[operands[root]].operands[0]
                sides[other] = tape.apply("product", sides[other], tape.apply("abs", sides[other]))
        return tape.apply("sum", sides[0], tape.times(-1, sides[1]))

    def _start(self, nodes: list[int]) -> None:
        """Bound the polynomials, and the leaves that are taken for such."""
        groups, dim = defaultdict(list), self._region.dim
        for index in nodes:
            fitted = index in self._tape.fits
            groups[int(self._tape.fits[index] if fitted else self._tape.degrees[index])].append(
                index
            )
        for degree, group in groups.items():
            tables = bernstein_of(dim, degree) if degree else None
            points = np.vstack([self._sites, tables.nodes]) if tables else self._sites[:1]
            for index, values in zip(group, self._sample(group, points), strict=True):
                model = self._models[index] = polynomial(values, tables, len(self._sites))
                if tables and self._ranges and index in self._tape.fits:
                    checks = quadrature(dim, 2 * degree)[0]
                    fit = tables.basis(checks) @ values[len(self._sites) :]
                    gap = _FIT_SAFETY * np.abs(self._sample([index], checks)[0] - fit).max(axis=0)
                    model.low, model.high = model.low - gap, model.high + gap

    def _sample(self, nodes: list[int], points: np.ndarray) -> np.ndarray:
        placed = self._region.placed(self._parts, points, self._shrinkage)
        return np.ascontiguousarray(self._sampler.nodes_at(nodes, *placed).mT)

    def _model(self, index: int) -> Model:
        """A switch may need a decider that was put on the tape after it."""
        if index not in self._models:
            kind, operands, _ = self._tape.nodes[index]
            models = [self._model(operand) for operand in operands]
            if self._ranges and kind not in ("sum", "product", "conditional"):
                for operand in filter(self._is_whole, operands):
                    self._narrow(operand)
                models = [tightened(model, self._quadratic) for model in models]
            if self._switches.keys() & operands:
                self._switches[index] = self._switch_of(operands)
            if kind == "division":
                kind, models[1] = "product", analytic(kind, self._models[ONE], models[1])
            if kind == "conditional":
                self._models[index] = self._conditional(index, *models)
            elif kind in _SWITCHES:
                self._models[index] = self._switched(index, *models)
            else:
                self._models[index] = analytic(kind, *models)
                if index in self._switches and kind.endswith("condition"):
                    self._switches[index] = self._switches[index] * (self._models[index].slack > 0)
            if self._ranges and self._tape.nodes[index].kind in _GRADED:
                self._grade(index, operands[-1 if kind == "product" else 0])
        return self._models[index]

    def _narrow(self, index: int) -> None:
        """Bound a polynomial from its factors too, so that a square is never negative."""
        tape, model = self._tape, self._models[index]

        def is_linear(i: int) -> bool:
            return tape.degrees[i] <= 1 or not tape.nodes[i].operands

        if is_linear(index):
            return
        nodes, ends = tape.needed([index], is_linear), {}
        self._start([i for i in nodes if is_linear(i) and i not in self._models])
        for i in nodes:
            if is_linear(i):
                ends[i] = self._models[i].interval
            else:
                kind, operands, _ = tape.nodes[i]
                ends[i] = interval_of(kind, *(ends[j] for j in operands))
        low, high = ends[index]
        model.low, model.high = np.maximum(model.low, low), np.minimum(model.high, high)

    def _grade(self, index: int, argument: int) -> None:
        """Ask for a cut where a linear argument nears zero: halving would take far more parts."""
        model, corners = self._models[argument], self._corners(argument)
        kind, top = self._tape.nodes[index].kind, corners.max(axis=0)
        if kind == "exp":
            corners = (corners - top) * (self._models[index].high > 0)
        size = np.abs(corners).max(axis=0)
        near = (
            (model.misfit(1) == 0)
            & (size > _GRADED[kind])
            & (np.abs(corners).min(axis=0) < size / _GRADING**1.5)
        )
        if (near := near & (self._switch_of([index]) == 0)).any():
            crossed = (model.low < 0) & (model.high > 0)
            level = np.where(
                crossed & (kind != "exp"), 0.0, np.sign(corners.sum(axis=0)) * size / _GRADING
            )
            name = index + self._step // 2
            self._gradings[name] = np.array([corners - level] * 2)
            self._switches[index] = self._switch_of([index]) + near * (name + self._step * PLANE)

    def _switch_of(self, nodes: Sequence[int]) -> np.ndarray:
        """One of the nodes' switches on each part, and a plane one if there is any."""
        found = [self._switches[i] for i in nodes if i in self._switches]
        return np.max([np.zeros(len(self._parts), dtype=int), *found], axis=0)

    def _switched(self, index: int, *operands: Model) -> Model:
        kind, decider = self._tape.nodes[index].kind, self._deciders[index] or ZERO
        sign, zero, one = (
            tightened(self._model(decider), self._quadratic),
            self._models[ZERO],
            self._models[ONE],
        )
        below, above = sign.high < 0, sign.low > 0
        level, inner = (sign.low == 0) & (sign.high == 0), self._switch_of([index])
        minus = polynomial(-one.values[:1], None, len(self._sites))
        if kind == "atan2":
            model = analytic(kind, *operands)
            decided = below | above | level | (operands[1].low >= 0)
        else:
            if kind in ("abs", "minvalue", "maxvalue"):
                below, above = sign.high <= 0, sign.low >= 0
            sides = {
                "lt": (one, zero, zero),
                "le": (one, one, zero),
                "eq": (zero, one, zero),
                "sign": (minus, zero, one),
                "abs": (analytic("product", minus, operands[0]), zero, operands[0]),
                "minvalue": (operands[0], operands[0], operands[-1]),
                "maxvalue": (operands[-1], operands[0], operands[0]),
            }[kind]
            model = chosen(below, sides[0], chosen(above, sides[2], sides[1]))
            decided = below | above | level
            if not decided.all():
                model = chosen(decided, model, analytic(kind, *operands))
        own = decider + self._step * np.where(self._bulge(decider).any(axis=0), CURVED, PLANE)
        self._switches[index] = np.where(inner > 0, inner, own * ~decided) * (model.slack != 0)
        return model

    def _conditional(self, index: int, truth: Model, true: Model, false: Model) -> Model:
        condition, *branches = self._tape.nodes[index].operands
        model, decided = chosen(truth.low > 0, true, false), truth.low == truth.high
        if not decided.all():
            narrowed = []
            for branch, holds, whole in zip(branches, (True, False), (true, false), strict=True):
                low, high = self._interval_if(branch, condition, holds)
                narrowed.append(Model(**vars(whole) | {"low": low, "high": high}))
            model = chosen(decided, model, analytic("conditional", truth, *narrowed))
        taken = np.where(truth.low > 0, *(self._switch_of([branch]) for branch in branches))
        self._switches[index] = np.where(decided, taken, self._switch_of([index]))
        return model

    def _interval_if(self, branch: int, condition: int, holds: bool) -> Interval:
        """A branch's range where it is taken: exp(-1/s) is bounded where s > 0."""
        kind, operands, _ = self._tape.nodes[condition]
        if kind not in ("lt", "le") or not all(i in self._models for i in operands):
            return self._models[branch].interval
        less, more = operands if holds else operands[::-1]
        a, b = self._models[less], self._models[more]
        known = {
            less: (a.low, np.minimum(a.high, b.high)),
            more: (np.maximum(a.low, b.low), b.high),
        }
        for i in self._tape.needed([branch], known.__contains__):
            kind, operands, _ = self._tape.nodes[i]
            if i not in known and known.keys() & operands and self._tape.degrees[i] > 0:
                missing = [j for j in operands if j not in known and j not in self._models]
                self._start(missing)
                ends = {j: known.get(j) or self._models[j].interval for j in operands}
                known[i] = interval_of(kind, *(ends[j] for j in operands))
        whole = self._models[branch]
        low, high = known.get(branch, whole.interval)
        return np.maximum(low, whole.low), np.minimum(high, whole.high)

    def _corners(self, index: int) -> np.ndarray:
        """A node's linear interpolant at the vertices (m + 1, P) of the unshrunken parts."""
        values = self._models[index].values[1 : self._region.dim + 2]
        mean = values.mean(axis=0)
        return mean + (values - mean) / (1 - self._shrinkage)  # type: ignore[operator]

    def _heights(self, index: int) -> np.ndarray:
        if index in self._gradings:
            return self._gradings[index]
        return self._corners(index) + self._bulge(index)[:, None]

    def _bulge(self, index: int) -> np.ndarray:
        """How far (2, P) a node may lie below and above its linear interpolant, beyond noise."""
        model = self._models[index]
        bulges = self._quadratic.bulges @ (model.values[1:] - model.values[0])
        # The gap counts twice, which leaves room for that of the parts beyond a cut.
        gap = 2 * INTERPOLATION_FACTOR * model.misfit(2)
        ends = np.array([bulges.min(axis=0) - gap, bulges.max(axis=0) + gap])
        noise = self._shrinkage * np.ptp(model.values, axis=0) / 4
        return np.where((ends[1] - ends[0] <= noise) | (model.misfit(1) == 0), 0.0, ends)
