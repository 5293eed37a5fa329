"""Which one property of one part would explain most of the misfit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from piezoembed.arrays import Floats
from piezoembed.charts.fit_tables import cause_tables
from piezoembed.charts.markup import tag
from piezoembed.errors import InputError
from piezoembed.fem import Material
from piezoembed.fem.design import Design
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.fit.family import priors_of, shares_of_parts
from piezoembed.fit.mesh_error import EXACT, SIMULATED
from piezoembed.fit.misfit import Misfit, misfit_at
from piezoembed.fit.parameter import PROPERTIES, Parameter
from piezoembed.fit.posterior import FALSE_ALARMS, HOPELESS, Posterior, most_probable
from piezoembed.fit.reduced_basis import ReducedBasis
from piezoembed.fit.slopes import Slopes, check_same_rows
from piezoembed.linalg.dense import column_dots
from piezoembed.linalg.threads import serial_numpy
from piezoembed.measure import Measured, Measurements
from piezoembed.model import Model, Sensor
from piezoembed.progress import stage
from piezoembed.solve import Backend, ModalSolver
from piezoembed.updating import (
    Basis,
    Candidates,
    ModeSearch,
    Needs,
    UpdateOptions,
    pair,
    solve_basis,
)

MAX_PARTS = 12
"""Each takes a matrix of its own. A design with more is taken as a whole."""
_PRIOR = 0.5
"""Of ln(factor): wide, but it rules out a factor of 100 on a part that hardly matters."""
_LEADERS, _LARGE, _ACCURACY = 6, 0.15, 0.1
_NEAR, _TELLING = 2.0, 0.5
"""A misfit that needs no cause, in standard deviations; and the least that a cause must explain."""
_NAMED = 0.1
"""The least part of the misfit for which the mesh is named."""
_BLOCKS = {word: block for block, word in enumerate(PROPERTIES)} | {"": 0, "mass": 3}
_BELIEVABLE = {
    "stiffness": 1.5,
    "piezo": 2,
    "permittivity": 2,
    "density": 1.2,
    "mass": 2,
    "": 10,
}
"""The largest factor, either way, by which each property can be wrong. "" is a spring's."""
_JOINT_MASS, _JOINT_STIFFNESS = 0.05, 5
"""A part with so small a share of the mass may be a joint, whose stiffness is known far worse."""
_TIED = 9.0
"""In squared standard deviations: a cause that fits worse by less than this may be the true one."""


class Cause(NamedTuple):
    """A factor on one property, and the part of the squared misfit that it alone removes."""

    name: str
    property: str
    factor: float
    explained: float

    def __str__(self) -> str:
        return f"{self.name} {self.property}".strip()


@dataclass(frozen=True, repr=False)
class Ranking:
    """Likely causes of a misfit.

    Attributes
    ----------
    causes : tuple of Cause
        The likeliest first. One that would need an unbelievable factor is left out.
    tied : int
        How many of the first ones the measurements cannot tell apart; 1 if the first stands out.
    misfit_before, misfit_after : float
        The rms of the residuals in standard deviations, without and with the first cause.
    mesh : float
        The part of the misfit in frequency that is the mesh's estimated error. It is taken off
        first, so the causes explain only the rest.
    """

    causes: tuple[Cause, ...]
    tied: int
    misfit_before: float
    misfit_after: float
    mesh: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        keys = "material", *Cause._fields[1:]
        causes = [dict(zip(keys, one, strict=True)) for one in self.causes]
        return vars(self) | {"causes": causes, "summary": str(self)}

    def __str__(self) -> str:
        if self.mesh < _NAMED:
            return self._of_causes()
        share = "all" if self.mesh > 1 else f"{round(self.mesh, 1):.0%}"
        named = f"the error of the mesh explains about {share} of the misfit in frequency"
        if self.misfit_before < _NEAR:
            return f"{named}; refine it before you look for another cause"
        return f"{named}; with that taken off, {self._of_causes()}"

    def _of_causes(self) -> str:
        if self.misfit_before < _NEAR:
            return "the model is about as near the measurements as their uncertainties allow"
        if not self.causes or self.causes[0].explained < _TELLING:
            return (
                f"no believable error in a single property explains {_TELLING:.0%} of the misfit; "
                "look at the mesh, the supports and the dimensions"
            )
        named = " or ".join(f"{one} × {one.factor:.3g}" for one in self.causes[: min(self.tied, 5)])
        if self.tied > 5:
            named += f" or {self.tied - 5} more"
        remarks = [f"{named} would explain {_percent(self.causes[0])} of the misfit"]
        if self.tied > 1:
            remarks.append("the measurements cannot tell them apart")
        if self.misfit_after > _NEAR:
            remarks.append(f"{self.misfit_after:.3g} standard deviations would remain")
        return "; ".join(remarks)

    def __repr__(self) -> str:
        return f"<Ranking: {self}>"

    def _repr_html_(self) -> str:
        return tag("div", *cause_tables(self.to_dict()))


def _percent(cause: Cause) -> str:
    """Rounded down, so that only a perfect fit has 100%."""
    return f"{max(int(100 * cause.explained + 1e-6), 0)}%"


def rank_causes(
    source: Design | Model,
    measured: Measured,
    *,
    sensors: Sequence[Sensor] = (),
    backend: Backend = "auto",
) -> Ranking:
    """Rank each material's stiffness, coupling, permittivity and density, and each spring and mass.

    A `Model` has no parts, so its causes are those four properties of the whole.
    """
    if not isinstance(source, Design | Model):
        raise InputError(f"expected a Design or a Model, not {type(source).__name__}")
    model = source if isinstance(source, Model) else source.model()
    check_same_rows(model, model)
    data, options = Measurements.of(measured, sensors).for_model(model), UpdateOptions()

    def rank(solver: ModalSolver, basis: Basis) -> Ranking:
        return rank_on_factor(source, data, options, solver, basis)

    search = ModeSearch(backend=backend, from_bottom=True)
    ranking = solve_basis(model, search, Needs.of(data, options.frequency_limit), rank)[1]
    assert ranking is not None
    return ranking


def rank_on_factor(
    source: Design | Model,
    measured: Measurements,
    options: UpdateOptions,
    solver: ModalSolver,
    basis: Basis,
) -> Ranking:
    """`rank_causes` on modes at hand. It solves only for a cause with a large factor."""
    data = pair(Candidates.of(basis, measured.sensors), measured, options).without_partners()
    mesh_errors(basis.model, basis.modes)  # here, so that it is a stage of its own
    with stage("causes"), serial_numpy():
        parameters, slopes = _slopes(source, basis.model)
        zero = np.zeros(len(parameters))
        reduced = ReducedBasis(solver, basis, priors_of(parameters), slopes, zero, data.sensors)
        reduced.accuracy = _ACCURACY
        reduced.prepare_shapes(data, zero)
        ranking, before = _ranked(parameters, reduced, data)
        if before.mesh is None:
            return ranking
        # Simulated measurements may have the mesh's error too. Then one cause explains them whole.
        same = replace(data, same_mesh=True)
        plain = misfit_at(reduced.reduced, same, zero)
        chance = chdtri(max(plain.count - 1, 1), FALSE_ALARMS)
        if _first_order(plain)[1].min() < HOPELESS * plain.squares + 4 * chance:
            other = _ranked(parameters, reduced, same)[0]
            left, own = (plain.count * one.misfit_after**2 for one in (other, ranking))
            is_exact = plain.count > 1 and left < EXACT**2 * (plain.count - 1)
            if is_exact or (left < chance and left + SIMULATED < own + 2 * _spare_volume(before)):
                return other
        share = _mesh_share(before)
        if share >= _NAMED and ranking.misfit_before < _NEAR:
            return Ranking((), 0, before.rms, before.rms, share)
        return replace(ranking, mesh=share)


def _ranked(
    parameters: Sequence[Parameter], basis: ReducedBasis, data: Measurements
) -> tuple[Ranking, Misfit]:
    before = misfit_at(basis.reduced, data, np.zeros(len(parameters)))
    limits = _believable(parameters, before)
    best = _best_factors(basis, data, before, limits)
    return _ranking(parameters, before, limits, *best), before


def _spare_volume(before: Misfit) -> float:
    """The room that the mesh gives the frequencies, but for one that a cause would take up."""
    count = sum(one.kind == "hz" for one in before.quantities)
    return before.volume * (count - 1) / count


def _mesh_share(before: Misfit) -> float:
    """By least squares, of ln(the model's frequency over the measured one)."""
    own = [one for one in before.quantities if one.kind == "hz"]
    misses = np.log([one.value / one.measured for one in own])
    errors = np.log1p(before.spectrum.reduced.mesh_errors[[one.mode or 0 for one in own]])
    return max(float(errors @ misses / max(misses @ misses, 1e-300)), 0.0)


def _properties_by_part(source: Design | Model) -> dict[str, list[str]]:
    """What can be wrong with each part: "" for a spring."""
    if isinstance(source, Model):
        return {
            "whole model": list(PROPERTIES) if source.potentials.any() else ["stiffness", "density"]
        }
    words = {}
    for name in source.parts:
        pieces = source.pieces(name)
        own = {word for x in pieces if isinstance(x, Material) for word in _properties(x)}
        attached = "mass" if name in source.masses else ""
        words[name] = [word for word in PROPERTIES if word in own] or [attached]
    return words


def _properties(material: Material) -> list[str]:
    has = True, material.is_piezoelectric, material.is_dielectric, material.density > 0
    return [word for word, own in zip(PROPERTIES, has, strict=True) if own]


def _candidates(
    properties: Mapping[str, Sequence[str]], shares: Sequence[str]
) -> tuple[list[Parameter], Floats]:
    """Every cause, and the `mix` of its slopes. A part without a share is what the others leave."""
    parameters = [Parameter(name, word, _PRIOR) for name, own in properties.items() for word in own]
    mix = np.zeros((len(parameters), 1 + len(shares), 4))
    for own, one in zip(mix, parameters, strict=True):
        block = _BLOCKS[one.property]
        if one.name in shares:
            own[1 + shares.index(one.name), block if one.property else slice(4)] = 1
        else:
            own[0, block], own[1:, block] = 1, -1
    return parameters, mix


def _first_order(before: Misfit) -> tuple[Floats, Floats]:
    """Each cause's best ln(factor), and the squares that it leaves, by the derivatives alone."""
    slopes, residuals, variance = before.jacobian, before.residuals, 1.0
    for _ in range(2):
        x = -(residuals @ slopes) / ((slopes**2).sum(axis=0) + variance / _PRIOR**2)
        squares = ((residuals[:, None] + slopes * x) ** 2).sum(axis=0)
        variance = _variance(squares, before)
    return x, squares


def _believable(parameters: Sequence[Parameter], before: Misfit) -> Floats:
    """The largest |ln(factor)| of each cause."""
    spectrum = before.spectrum
    shapes = spectrum.shapes[: len(spectrum.mass), before.followed.places]
    masses = {
        one.name: float(column_dots(shapes, slope @ shapes).mean())
        for one, slope in zip(parameters, spectrum.reduced.mass[1:], strict=True)
        if one.property == "density"
    }
    factors = [
        _JOINT_STIFFNESS
        if one.property == "stiffness" and masses[one.name] < _JOINT_MASS
        else _BELIEVABLE[one.property]
        for one in parameters
    ]
    return np.asarray(np.log(factors))


def _ranking(
    parameters: Sequence[Parameter], before: Misfit, limits: Floats, x: Floats, squares: Floats
) -> Ranking:
    if not (kept := np.flatnonzero(np.abs(x) <= limits)).size:
        return Ranking((), 0, before.rms, before.rms)
    scores = squares / _variance(squares[kept], before) + (x / _PRIOR) ** 2
    order = kept[np.argsort(np.asarray_chkfinite(scores[kept]))]
    factors, explained = np.exp(x), 1 - squares / max(before.squares, 1e-300)
    causes = [
        Cause(one.name, one.property, factor, part)
        for one, factor, part in zip(parameters, factors.tolist(), explained.tolist(), strict=True)
    ]
    return Ranking(
        causes=tuple(causes[at] for at in order),
        tied=int((scores[kept] < scores[order[0]] + _TIED).sum()),
        misfit_before=before.rms,
        misfit_after=float(np.sqrt(squares[order[0]] / before.count)),
    )


def _slopes(source: Design | Model, model: Model) -> tuple[list[Parameter], Slopes]:
    """In a complete design, one part is what the others leave, and needs no matrices."""
    if isinstance(source, Model) or len(source.parts) > MAX_PARTS:
        parameters, mix = _candidates(_properties_by_part(model), [])
        return parameters, Slopes([], mix)
    shares = shares_of_parts(source, list(source.parts), model)
    parameters, mix = _candidates(_properties_by_part(source), list(shares))
    return parameters, Slopes(list(shares.values()), mix)


def _best_factors(
    basis: ReducedBasis, data: Measurements, before: Misfit, limits: Floats
) -> tuple[Floats, Floats]:
    """As `_first_order`, but with the leading causes fitted exactly."""
    x, squares = _first_order(before)
    variance = _variance(squares, before)
    possible = np.abs(x) <= 2 * limits  # the first order can be off by as much
    most = min(squares[possible].min(initial=np.inf) + before.squares / 4, before.squares / 2)
    leaders = np.flatnonzero(possible & (squares < most))
    for place in leaders[np.argsort(squares[leaders])][:_LEADERS]:
        start = np.where(np.arange(len(x)) == place, np.clip(x, -1, 1), 0.0)
        with suppress(InputError):  # at that factor, an electrode does not see its mode
            found = _single_fit(basis, data, start, variance, by_order=False)
            if found.misfit.squares > 2 * squares[place]:  # close modes may have traded shapes
                other = _single_fit(basis, data, start, variance, by_order=True)
                found = min(found, other, key=lambda one: one.misfit.squares)
            x[place], squares[place] = found.x[place], found.misfit.squares
    return x, squares


def _single_fit(
    basis: ReducedBasis, data: Measurements, start: Floats, variance: float, by_order: bool
) -> Posterior:
    def fit(x: Floats) -> Posterior:
        return most_probable(basis.reduced, data, x, variance**0.5, np.flatnonzero(start), by_order)

    # A small factor hardly changes the shapes, so it needs no further solves.
    return basis.converged(fit, start) if np.abs(start).max() > _LARGE else fit(start)


def _variance(squares: Floats, before: Misfit) -> float:
    """What even the best cause leaves counts as noise."""
    return max(float(squares.min()) / max(before.count - 1, 1), 1.0)
