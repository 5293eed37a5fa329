"""The models that the parameters lead to: those of a design, or between exported matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.fem import Material
from piezoembed.fem.design import Design, Part
from piezoembed.fem.values import about
from piezoembed.fit.dimension import Stretch, stretched
from piezoembed.fit.parameter import (
    PROPERTIES,
    Extras,
    Parameter,
    Priors,
    enclosing,
    is_extra,
    law_of,
    material_of,
    relative_energies,
    stated_losses,
    term_of,
    terms_of,
    with_passive_losses,
)
from piezoembed.fit.slopes import Share, Slopes, check_same_rows, combined, electric_rows
from piezoembed.model import Electrodes, Model

MAX_PARAMETERS = 100
_ANY_LOSS = {"mechanical_q": 1.0, "piezo_loss": 0.0, "tan_delta": 0.0, "thickness_q": 1.0}
"""Values that any material takes, if it can have such a loss at all."""
_PRINTED = 1e-3
"""Of an export's step, the most that its few digits and its solver's rounding may change."""
_TANGENT_STEP = 1e-4
_SAME_TANGENT = 1e-3
"""Weights this near keep their slopes. That moves a standard error by about as much."""
_AFFINE = 1e-11
"""The most that rounding leaves in a row of the scaled K."""


class Assembled:
    """Each model is built afresh from a design's changed parts."""

    def __init__(self, design: Design, parameters: Sequence[Parameter]) -> None:
        self.design = design
        self._terms: list[list[Floats]] = []
        self.extras = _extras(parameters, design)
        self._stretches: dict[int, Stretch] = {}
        named: list[Parameter] = []
        for one in _factors(parameters, design):
            with about(f"parameter {one}"):
                if one.export is not None:
                    raise InputError("an export goes with a Model of matrices, not with a Design")
                if one.dimension:
                    if one.name in design.parts:
                        raise InputError("a material, spring or mass has that name; take another")
                    self._stretches[len(named)] = Stretch(one, design.definition)
                    self._terms.append([])
                    named.append(one)
                    continue
                name = design.spelled(one.name)
                pieces, word = design.pieces(name), one.property.casefold()
                if isinstance(pieces[0], Material):
                    self._terms.append(_terms(pieces, word))
                elif word in ("", "mass", "stiffness"):
                    self._terms.append([])
                    word = "mass" if name in design.masses else word
                else:
                    raise InputError("a spring or a mass has one factor; leave out the property")
                named.append(replace(one, name=name, property=word))
        self.parameters = named
        """Those on K and M, one for each weight."""
        self._names = [one.name for one in named]
        self.priors = priors_of(named, self._energies())
        self.is_affine = not self._stretches
        """False where the slopes change: with a dimension, condensed modes or plane stress."""
        self._slopes: Slopes | None = None
        self._tangent_at = np.full(len(named), np.inf)
        self._nominal: Model | None = None

    @property
    def dimensions(self) -> list[int]:
        """The places of the parameters that are dimensions."""
        return list(self._stretches)

    def design_at(self, weights: Floats) -> Design:
        changed: dict[str, list[Part]] = {}
        for name in {self._names[place] for place in np.flatnonzero(weights)} & {
            *self.design.parts
        }:
            own = [place for place, other in enumerate(self._names) if other == name]
            changed[name] = [
                _changed(piece, sum(weights[p] * self._terms[p][number] for p in own))
                if isinstance(piece, Material)
                else piece.scaled(1 + weights[own[0]])
                for number, piece in enumerate(self.design.pieces(name))
            ]
        design, sizes = self.design.with_pieces(changed), weights[self.dimensions]
        return stretched(design, [*self._stretches.values()], sizes) if sizes.any() else design

    def model(self, weights: Floats) -> Model:
        if not weights.any():
            self._nominal = self._nominal or self.design.model()
            return self._nominal
        self._nominal = self._nominal or self.design.model(quiet=True)
        return self.design_at(weights).model(quiet=True).varied_from(self._nominal)

    def slopes(self, weights: Floats, model: Model) -> Slopes:
        """At these weights, of which `model` was built. The first call is for the nominal one."""
        if self._slopes is None and self.is_affine:
            is_linear = _has_linear_cells(self.design, model)
            self._slopes = self._secants(model, is_linear)
            self.is_affine = is_linear or self._predicts(self._slopes, model)
        is_near = np.abs(weights - self._tangent_at).max() < _SAME_TANGENT
        if not (self.is_affine or is_near):
            self._slopes = None  # to free its matrices
            steps = _TANGENT_STEP * np.eye(len(weights))
            pairs = ((self.model(weights - step), self.model(weights + step)) for step in steps)
            shares = [Share.between(*pair) for pair in pairs]
            self._slopes, self._tangent_at = Slopes.one_each(shares, 2 * np.diag(steps)), weights
        assert self._slopes is not None
        return self._slopes

    def _secants(self, model: Model, is_linear: bool) -> Slopes:
        """At most one assembly for each material, and one for each constant, spring and mass.

        In linear cells an elastic, a piezoelectric and a dielectric constant change different
        blocks of K, so they share one.
        """
        count, words = len(self._names), self.priors.properties
        whole = [at for at in range(count) if self._terms[at] and words[at] in PROPERTIES]
        names = list(dict.fromkeys(self._names[at] for at in whole))
        parts = shares_of_parts(self.design, names, model)
        shares, mix = [*parts.values(), Share.whole(model)], np.zeros((count, count + 1, 4))
        for place in whole:
            block = mix[place, 1:, PROPERTIES.index(words[place])]
            if self._names[place] in parts:
                block[list(parts).index(self._names[place])] = 1
            else:
                block[: len(parts)], block[len(parts)] = -1, 1
        if len(parts) == len(names):
            shares.pop()
        groups: list[dict[int | None, int]] = []
        for place in sorted(set(range(count)) - set(whole)):
            word = enclosing(words[place]) if is_linear and self._terms[place] else None
            key = PROPERTIES.index(word) if word else None
            free = [one for one in groups if key is not None and not {key, None} & one.keys()]
            if free:
                free[0][key] = place
            else:
                groups.append({key: place})
        for group in groups:
            weights = self.priors.shortened(np.eye(count)[list(group.values())].sum(axis=0))
            shares.append(Share.between(model, self.model(weights)))
            for key, place in group.items():
                blocks = slice(4) if len(group) == 1 else key
                mix[place, len(shares), blocks] = 1 / weights[place]
        return Slopes(shares, mix[:, : len(shares) + 1])

    def _predicts(self, slopes: Slopes, model: Model) -> bool:
        """Whether the slopes give the matrices of a model in which every parameter has changed."""
        random = np.random.default_rng(0)
        weights = self.priors.shortened(random.uniform(0.1, 0.3, len(self._names)))
        electric, interior = electric_rows(model), model.dofs.interior
        diagonal = model.sparse_stiffness.diagonal()[:interior]
        springs = np.abs(np.concatenate([diagonal, np.diag(model.electrodes.block)]))[:, None]
        scaling = np.divide(1, np.sqrt(springs), out=np.zeros_like(springs), where=springs > 0)
        probe = scaling * random.standard_normal(scaling.shape)
        shift = np.abs(diagonal).max(keepdims=True) / model.sparse_mass.diagonal().max()
        shares = [Share.whole(model), *slopes.shares, Share.whole(self.model(weights))]
        blocks = np.vstack([np.tensordot(weights, slopes.mix, 1), [-1] * 4])
        blocks[0] += 1
        return bool(
            np.abs(scaling * combined(shares, blocks, electric, probe, shift)).max() < _AFFINE
        )

    def _energies(self) -> Floats:
        pieces = [
            (name, number, piece)
            for name in dict.fromkeys(self._names)
            if name in self.design.parts
            for number, piece in enumerate(self.design.pieces(name))
            if isinstance(piece, Material)
        ]
        energies = np.zeros((len(self._names), len(pieces), 9, 9))
        for column, (name, number, piece) in enumerate(pieces):
            for row in np.flatnonzero(np.array(self._names) == name):
                energies[row, column] = relative_energies(piece, self._terms[row][number])
        return energies


class Exported:
    """Each model lies on the straight lines from one export through the others."""

    is_affine = True
    dimensions: Sequence[int] = ()

    def __init__(self, nominal: Model, parameters: Sequence[Parameter]) -> None:
        self._nominal, self._exports = nominal, []
        self.extras, parameters = _extras(parameters, None), _factors(parameters, None)
        for one in parameters:
            with about(f"parameter {one}"):
                if one.export is None:
                    raise InputError(
                        "a Model does not know its materials; calibrate a Design, or give the "
                        "parameter an export and its export_factor"
                    )
                check_same_rows(nominal, one.export)
                if not any(
                    (x != y).nnz
                    for x, y in zip(_matrices(one.export), _matrices(nominal), strict=True)
                ):
                    raise InputError("its export is the same as the model; was the value changed?")
                _check_linear(nominal, one.export, one.export_factor or 1.0)
                self._exports.append(one.export)
        self._steps = np.array([one.export_factor for one in parameters], float) - 1
        self.priors = priors_of(parameters)

    def design_at(self, weights: Floats) -> None:
        """Matrices have no materials."""

    def model(self, weights: Floats) -> Model:
        nominal = self._nominal
        if not weights.any():
            return nominal
        matrices = first = _matrices(nominal)
        for weight, export in zip(weights / self._steps, self._exports, strict=True):
            parts = zip(matrices, _matrices(export), first, strict=True)
            matrices = [total + weight * (changed - own) for total, changed, own in parts]
        mass, stiffness, coupling, block = matrices
        electrodes = Electrodes(nominal.electrodes.names, coupling, block.toarray())
        return (
            Model(
                mass,
                stiffness,
                nominal.dofs,
                geometry=nominal.geometry,
                notes=nominal.notes,
                rigid_modes=nominal.rigid_modes,
                repair=False,
                copy=False,
            )
            .with_electrode_rows(electrodes)
            .with_losses(nominal.losses)
            .with_warnings(nominal.warnings)
            .varied_from(nominal, list(zip(weights / self._steps, self._exports, strict=True)))
        )

    def slopes(self, weights: Floats, model: Model) -> Slopes:
        return self._slopes

    @cached_property
    def _slopes(self) -> Slopes:
        shares = [Share.between(self._nominal, export) for export in self._exports]
        return Slopes.one_each(shares, self._steps)


Family = Assembled | Exported


def family_of(source: Design | Model, parameters: Sequence[Parameter]) -> Family:
    parameters = [parameters] if isinstance(parameters, Parameter) else list(parameters)
    if not all(isinstance(one, Parameter) for one in parameters):
        raise InputError('the parameters must be like Parameter("PZT-4", "piezo", 0.1)')
    if not 1 <= len(parameters) <= MAX_PARAMETERS:
        raise InputError(f"give 1 to {MAX_PARAMETERS} parameters; rank_causes needs none")
    if all(map(is_extra, parameters)):
        raise InputError("losses and leads are fitted along with other parameters; name one more")
    if isinstance(source, Design):
        return Assembled(source, parameters)
    if isinstance(source, Model):
        return Exported(source, parameters)
    raise InputError(f"expected a Design or a Model, not {type(source).__name__}")


def priors_of(parameters: Sequence[Parameter], energies: Floats | None = None) -> Priors:
    """Without `energies`, the parameters are independent and any factor is admissible."""
    keys = [(one.name, one.property) for one in parameters]
    for place, key in enumerate(keys):
        if key in keys[:place]:
            raise InputError(f"parameter {parameters[place]} is given twice")
    outer = [(name, None if energies is None else enclosing(word)) for name, word in keys]
    return Priors(
        names=np.array([name for name, _ in keys]),
        properties=np.array([word for _, word in keys]),
        uncertainties=np.array([one.uncertainty for one in parameters], float),
        within=np.array([keys.index(key) if key in keys else -1 for key in outer]),
        energies=np.zeros((len(keys), 0, 9, 9)) if energies is None else energies,
    )


def share_of(design: Design, name: str, model: Model) -> Share:
    """What a part adds to K and M. Even condensed cells double when all their constants do."""
    doubled = [
        material_of(2 * law_of(piece)) if isinstance(piece, Material) else piece.scaled(2.0)
        for piece in design.pieces(name)
    ]
    return Share.between(model, design.with_pieces({name: doubled}).model(quiet=True))


def thickness_share_of(design: Design, name: str, model: Model) -> Share:
    """What `THICKNESS_STEP` of the part of c that has the loss of c33 adds to K."""
    stiffer = [piece.with_stiffer_thickness() for piece in design.pieces(name)]
    return Share.between(model, design.with_pieces({name: stiffer}).model(quiet=True))


def shares_of_parts(design: Design, names: Sequence[str], model: Model) -> dict[str, Share]:
    """If these make up the whole model, the largest is left out: it is what the others leave."""
    cells, names = design.cells, list(names)
    sections = cells.sections(model) if cells and names and len(design.parts) > 1 else {}
    if design.complete and len(names) == len(design.parts):
        names.remove(max(names, key=lambda x: sum(one.nodes.size for one in sections.get(x, ()))))
    return {
        name: Share.of(*cells.matrices(model, sections[name]))
        if cells and name in sections
        else share_of(design, name, model)
        for name in names
    }


def _has_linear_cells(design: Design, model: Model) -> bool:
    """Whether K is known to be linear in the constants: no cell condenses a strain or a mode."""
    if (cells := design.cells) is None or design.definition.analysis == "plane-stress":
        return False
    return all(one.formulation == "full" for own in cells.sections(model).values() for one in own)


def _factors(parameters: Sequence[Parameter], design: Design | None) -> list[Parameter]:
    """Those on K and M. "all" becomes the constants that are not named beside it."""
    factors = [one for one in parameters if not is_extra(one)]
    named = {(one.name.casefold(), one.property.casefold()) for one in factors}
    found = []
    for one in factors:
        if design is None or one.property.casefold() != "all":
            found.append(one)
            continue
        with about(f"parameter {one}"):
            constants = filter(enclosing, terms_of(main_material(design, one.name)))
        others = [word for word in constants if (one.name.casefold(), word) not in named]
        found += [replace(one, property=word) for word in others]
    return found


def _extras(parameters: Sequence[Parameter], design: Design | None) -> Extras:
    named, whole = {}, set()
    for one in parameters:
        word = one.property.casefold()
        with about(f"parameter {one}"):
            if is_extra(one) and not word:
                named[one.name, ""] = one.uncertainty
            elif is_extra(one):
                if design is None:
                    raise InputError("matrices have no materials; their losses are fitted anyway")
                main_material(design, one.name).with_losses(
                    **{"mechanical_q": 1.0, word: _ANY_LOSS[word]}
                )
                named[design.spelled(one.name), word] = one.uncertainty
            elif design and word == "all":
                whole.add(design.spelled(one.name))
    return Extras(named, frozenset(whole))


def main_material(design: Design, name: str) -> Material:
    """A deck's material is one piece in cells with a potential, and another in cells without."""
    pieces = design.pieces(design.spelled(name))
    if not isinstance(pieces[0], Material):
        raise InputError("a spring or a mass has one factor; leave out the property")
    material: Material = max(pieces, key=lambda piece: piece.is_dielectric)
    return material


def _changed(material: Material, change: Floats | int) -> Material:
    return with_passive_losses(material_of(law_of(material) + change), stated_losses(material))


def _terms(pieces: Sequence[Material], word: str) -> list[Floats]:
    term_of(max(pieces, key=lambda piece: piece.is_dielectric), word)
    return [terms_of(piece).get(word, np.zeros((10, 10))) for piece in pieces]


def _check_linear(nominal: Model, export: Model, factor: float) -> None:
    """A material's constant changes K or M, and a dimension changes both.

    If it is a factor on some part, each diagonal entry changes by no more than that factor.
    """
    ratios = []
    for own, other in zip(_matrices(nominal)[:2], _matrices(export)[:2], strict=True):
        diagonal = np.where(own.diagonal() == 0, np.inf, own.diagonal())
        ratios.append((other.diagonal() - own.diagonal()) / diagonal / (factor - 1))
    changes_both = all(np.abs(one).max() > _PRINTED for one in ratios)
    if changes_both and np.abs(np.concatenate(ratios) - 0.5).max() > 0.5 + _PRINTED:
        raise InputError(
            "its export changes K and M as a thickness or a length does. They are not linear in "
            'that, so two exports cannot fit it. Use dimension = "z" on a mesh of solids, or '
            "export again with the measured value"
        )


def _matrices(model: Model) -> list[sp.csr_array]:
    electrodes = model.electrodes
    block = sp.csr_array(electrodes.block)
    return [model.sparse_mass, model.sparse_stiffness, electrodes.coupling, block]
