"""A parameter, the part of a material's constants that it multiplies, and its prior."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache

import numpy as np
import scipy.linalg as la
from scipy.spatial.transform import Rotation

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.errors import InputError, suggest
from piezoembed.fem import Material
from piezoembed.fem.material import LOSSES
from piezoembed.fem.values import about, choice, numbers, positive
from piezoembed.model import Model

PROPERTIES = ("stiffness", "piezo", "permittivity", "density")
"""In the order of the blocks that they scale: Kuu, Kuφ, Kφφ and M."""
LEADS = ("fixture_farads", "lead_ohms")
"""The names of the parameters that lie between the part and the analyser."""
DIMENSIONS = ("x", "y", "z", "radius")
_USUAL_PRIOR, _PRIOR_OF_ALL, _PRIOR_OF_EXTRAS, _PRIOR_OF_DIMENSIONS = 0.1, 0.3, 1.0, 0.01
_STRAIN, _FIELD, _DENSITY = slice(6), slice(6, 9), slice(9, 10)
_PLACES = dict(
    zip(
        PROPERTIES,
        [(_STRAIN, _STRAIN), (_FIELD, _STRAIN), (_FIELD, _FIELD), (_DENSITY, _DENSITY)],
        strict=True,
    )
)
_LETTERS = {"c": "stiffness", "e": "piezo", "eps": "permittivity"}
_DATA_SHEET = 0.02
"""The rounding within which constants count as tied by a symmetry."""
_WIDEST = 3.0
_PASSIVE = 0.9999
"""Of the largest piezo loss, so that it is still allowed once it has been written and read."""
_ROOM = 1.02
_TURNS = Rotation.from_rotvec(
    [angle * axis for axis in np.eye(3) for angle in (np.pi, 2 * np.pi / 3, np.pi / 2, 1.0)]
    + [2 * np.pi / 3 * np.ones(3) / np.sqrt(3)]
).as_matrix()
"""The rotations of the crystal classes. One of 1 rad stands for every angle about its axis."""
_USUAL = {"stiffness": (11, 12, 13, 33, 44), "piezo": (31, 33, 15, 22), "permittivity": (11, 33)}
"""The constants that get to name their ties."""

_Symmetry = tuple[int, int]
"""The place of a rotation in `_TURNS`, and −1 if an inversion follows it."""


@dataclass(frozen=True, eq=False)
class Parameter:
    """An unknown factor on a material's property, on a spring or a mass, or on an exported value.

    Parameters
    ----------
    name : str
        Of a material, spring or mass of the `Design`. With `export`, any name. With a sweep, also
        "fixture_farads" or "lead_ohms".
    property : str
        Of a material: "stiffness" (cE), "density", "piezo" (e), "permittivity" (εS), or one
        constant such as "c33", "e31" or "eps33", with those that its symmetry ties to it.
        With a sweep, also a loss of `Material`, such as "mechanical_q". "all" stands for each
        independent constant of c, e and ε, and with a sweep for the losses too.
    uncertainty : float
        One standard deviation of ln(factor) before the measurements. By default it is 0.1, which
        is about 10%; 0.3 for "all", and 1 for a loss or a lead.
    dimension : {"x", "y", "z", "radius"}
        The factor is on the mesh's extent that way, and `name` is any. Give its tolerance as the
        `uncertainty`, by default 0.01. A radius is about the z axis, unless the model is
        axisymmetric.
    between : (float, float)
        Only the slab between these coordinates stretches. What lies beyond it moves along.
    export : Model
        For matrices: a second export, with this value multiplied by `export_factor`.
    """

    name: str
    property: str = ""
    uncertainty: float = None  # type: ignore[assignment]  # it is filled in at once
    _: KW_ONLY
    dimension: str | None = None
    between: tuple[float, float] | None = None
    export: Model | None = None
    export_factor: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and isinstance(self.property, str)):
            raise InputError('a parameter takes two words, as in Parameter("PZT-4", "piezo")')
        if self.uncertainty is None:
            usual = _PRIOR_OF_EXTRAS if is_extra(self) else _USUAL_PRIOR
            usual = _PRIOR_OF_DIMENSIONS if self.dimension else usual
            vars(self)["uncertainty"] = (
                _PRIOR_OF_ALL if self.property.casefold() == "all" else usual
            )
        with about(f"parameter {self}"):
            if positive(self.uncertainty, "uncertainty") > _WIDEST:
                raise InputError(
                    f"uncertainty is that of ln(factor), so 10% is 0.1, not {self.uncertainty:g}"
                )
            if (self.export is None) != (self.export_factor is None):
                raise InputError("export and export_factor go together")
            if self.export is not None and positive(self.export_factor, "export_factor") == 1:
                raise InputError("export_factor cannot be 1; export with the value doubled")
            self._check_dimension()

    def _check_dimension(self) -> None:
        if self.dimension is not None:
            vars(self)["dimension"] = choice(self.dimension, "dimension", DIMENSIONS)
            if self.property or self.export is not None:
                raise InputError("a dimension moves a mesh's nodes; it takes no property or export")
        if self.between is not None:
            low, high = vars(self)["between"] = tuple(numbers(self.between, "between", (2,)))
            if self.dimension is None or not low < high:
                raise InputError("between goes with a dimension, and is [from, to] with from < to")

    def __str__(self) -> str:
        return f"{self.name} {self.property}".strip()


def is_extra(one: Parameter) -> bool:
    """Whether it is a loss or a lead, which leave K and M alone."""
    is_lead = one.name in LEADS and not (one.property or one.dimension)
    return one.export is None and (is_lead or one.property.casefold() in LOSSES)


@dataclass(frozen=True)
class Extras:
    """The losses and leads that are to be fitted, each with the uncertainty of its logarithm.

    `named` go by name and property. `whole` are the materials of which "all" is fitted.
    """

    named: Mapping[tuple[str, str], float]
    whole: frozenset[str] = frozenset()

    def prior(self, name: str, word: str = "") -> float | None:
        """None for one that was not asked for."""
        return self.named.get((name, word), _PRIOR_OF_EXTRAS if name in self.whole else None)

    def refuse(self) -> None:
        """For a fit that has no curve to go by."""
        for key in self.named:
            raise InputError(
                f"parameter {' '.join(key).strip()}: only the fit of a whole sweep shows it. That "
                "needs a curve with its phase, and no targets or shapes beside it"
            )


def law_of(material: Material) -> Floats:
    """All constants in one 10 × 10 array: c, ε and the density on its diagonal, and e below."""
    law = la.block_diag(material.stiffness, material.permittivity, material.density)
    law[_FIELD, _STRAIN] = material.piezo_stress
    return np.asarray(law)


def material_of(law: Floats) -> Material:
    return Material(
        law[9, 9],
        stiffness=law[_STRAIN, _STRAIN],
        piezo_stress=law[_FIELD, _STRAIN],
        permittivity=law[_FIELD, _FIELD] if law[_FIELD, _FIELD].any() else None,
        voigt="ieee",
    )


def with_passive_losses(material: Material, loss_factors: Sequence[float | None]) -> Material:
    """With those of its `loss_factors` that it can have. The piezo loss gives way as it must."""
    mechanical, piezo, dielectric, thickness = loss_factors
    q = 1 / mechanical if mechanical else None
    tan_delta = dielectric if material.is_dielectric else None
    thickness_q = None
    if mechanical and thickness and thickness != mechanical and material.is_piezoelectric:
        thickness_q = 1 / passive_thickness_loss(material, mechanical, thickness)
    material = material.with_losses(q, None, tan_delta, thickness_q)
    if piezo is None or not material.is_piezoelectric:
        return material
    most = _PASSIVE * material.most_piezo_loss(material.loss_factors)
    return material.with_losses(q, float(np.clip(piezo, -most, most)), tan_delta, thickness_q)


def passive_thickness_loss(material: Material, mechanical: float, thickness: float) -> float:
    """The nearest loss of c33 that leaves some room for a piezo loss."""
    least, most = material.thickness_loss_range
    return float(np.clip(thickness, _ROOM * least * mechanical, most / _ROOM * mechanical))


def stated_losses(material: Material) -> list[float | None]:
    """Its `loss_factors`, with None for each that is not stated."""
    pairs = zip(LOSSES, material.loss_factors.tolist(), strict=True)
    return [None if getattr(material, word) is None else value for word, value in pairs]


def terms_of(material: Material) -> dict[str, Floats]:
    """Each property and independent constant that a material has, as its part of `law_of`."""
    law, patterns = law_of(material), _patterns(material)
    found = {name: (name, law[place]) for name, place in _PLACES.items()}
    for letter, whole in _LETTERS.items():
        matrix = law[_PLACES[whole]]
        for index, pattern in patterns[whole].items():
            found[f"{letter}{index}"] = whole, _entry(matrix, index) * pattern
    terms = {}
    for name, (whole, values) in found.items():
        if np.abs(values).max() > 1e-9 * np.abs(law[_PLACES[whole]]).max():
            terms[name] = np.zeros_like(law)
            terms[name][_PLACES[whole]] = values
    return terms


def term_of(material: Material, name: str) -> Floats:
    if name not in (terms := terms_of(material)):
        if not name or name in PROPERTIES or re.fullmatch(r"[a-z]{1,3}\d\d", name):
            raise InputError(f"the property of this material must be one of {', '.join(terms)}")
        raise InputError(f"there is no property {name!r}; {suggest(name, terms)}")
    return terms[name]


def enclosing(name: str) -> str | None:
    """The property that a single constant belongs to."""
    return _LETTERS.get(name.rstrip("0123456789"))


def relative_energies(material: Material, term: Floats) -> Floats:
    """The term's c and ε, in coordinates in which the material's are the 9 × 9 identity."""
    dielectric = material.permittivity if material.is_dielectric else np.eye(3)
    root = np.linalg.inv(np.linalg.cholesky(la.block_diag(material.stiffness, dielectric)))
    return np.asarray(root @ la.block_diag(term[_STRAIN, _STRAIN], term[_FIELD, _FIELD]) @ root.T)


def _patterns(material: Material) -> dict[str, dict[int, Floats]]:
    """For c, e and ε, the entries that each independent constant fills in.

    They are those that the material's own symmetry leaves free. Only a symmetry of the whole
    material ties its permittivities, since two of them are often alike by chance.
    """
    law = law_of(material)
    matrices = {whole: law[_PLACES[whole]] for whole in _LETTERS.values()}
    kept = {whole: _symmetries(whole, matrix) for whole, matrix in matrices.items()}
    shared = {turn for turn, _ in kept["stiffness"]} & {turn for turn, _ in kept["piezo"]}
    kept["permittivity"] = tuple(one for one in kept["permittivity"] if one[0] in shared)
    return {whole: _free_constants(whole, symmetries) for whole, symmetries in kept.items()}


def _symmetries(whole: str, matrix: Floats) -> tuple[_Symmetry, ...]:
    """Those that leave a matrix as it is, within the rounding of a data sheet."""
    rounding, found = _DATA_SHEET * np.abs(matrix) + 1e-9 * np.abs(matrix).max(), []
    for symmetry in itertools.product(range(len(_TURNS)), (1, -1) if whole == "piezo" else (1,)):
        patterns = _free_constants(whole, (symmetry,))
        rebuilt = sum(_entry(matrix, index) * pattern for index, pattern in patterns.items())
        if (np.abs(rebuilt - matrix) <= rounding).all():
            found.append(symmetry)
    return tuple(found)


@cache
def _free_constants(whole: str, symmetries: tuple[_Symmetry, ...]) -> dict[int, Floats]:
    """A basis of the matrices with these symmetries, in each of which one constant is 1."""
    rows, columns = {"stiffness": (6, 6), "piezo": (3, 6), "permittivity": (3, 3)}[whole]
    identity = np.eye(rows * columns)
    conditions = [0 * identity]
    if rows == columns:
        conditions.append(identity - identity[np.arange(rows**2).reshape(rows, rows).T.ravel()])
    for turn, sign in symmetries:
        turned = {3: _TURNS[turn], 6: _bond_matrix(_TURNS[turn])}
        conditions.append(identity - sign * np.kron(turned[rows], turned[columns]))
    space = la.null_space(np.vstack(conditions), rcond=1e-9)
    every = [10 * row + column + 11 for row in range(rows) for column in range(columns)]
    free: list[int] = []
    for place in map(every.index, (*_USUAL[whole], *every)):
        if np.linalg.matrix_rank(space[[*free, place]], 1e-9) > len(free):
            free.append(place)
    patterns = (space @ np.linalg.inv(space[free])).round(12).T.reshape(-1, rows, columns)
    return {every[place]: pattern for place, pattern in zip(free, patterns, strict=True)}


def _bond_matrix(rotation: Floats) -> Floats:
    """What a rotation does to a stress in IEEE order."""
    i, j = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
    direct = rotation[np.ix_(i, i)] * rotation[np.ix_(j, j)]
    crossed = rotation[np.ix_(i, j)] * rotation[np.ix_(j, i)]
    return np.asarray(direct + np.where(i == j, 0.0, crossed))


def _entry(matrix: Floats, index: int) -> float:
    return float(matrix[index // 10 - 1, index % 10 - 1])


_MARGIN = 1e-3
"""The least energy that a material may keep for any strain or field, relative to its nominal."""


@dataclass(frozen=True, eq=False)
class Priors:
    """K and M are affine in one weight for each parameter, which is 0 in the nominal model.

    The unknowns are x = ln(factor). A weight is factor − 1; for a single constant, times the
    factor on the property that encloses it.

    Attributes
    ----------
    within : array
        The parameter that encloses each; −1 for none.
    energies : (parameters, materials, 9, 9) array
        A material is admissible while the identity plus their weighted sum is definite.
    """

    names: Numbers
    properties: Numbers
    uncertainties: Floats
    within: Ints
    energies: Floats

    def __len__(self) -> int:
        return len(self.names)

    def weights(self, x: Floats) -> Floats:
        return np.asarray(np.expm1(x) * self._outer(x))

    def weight_slopes(self, x: Floats) -> Floats:
        """∂ weights / ∂x."""
        slopes = np.diag(np.exp(x) * self._outer(x))
        inner = np.flatnonzero(self.within >= 0)
        slopes[inner, self.within[inner]] = self.weights(x)[inner]
        return slopes

    def admit(self, weights: Floats) -> bool:
        """Whether every material's cE and εS are positive definite, which keeps each k below 1."""
        energies = np.eye(9) + np.tensordot(weights, self.energies, 1)
        return bool(np.linalg.eigvalsh(energies).min(initial=1.0) > _MARGIN)

    def shortened(self, weights: Floats) -> Floats:
        """These weights, halved until they are admissible."""
        while not self.admit(weights):
            weights = weights / 2
        return weights

    def _outer(self, x: Floats) -> Floats:
        return np.asarray(np.exp(np.append(x, 0.0))[self.within])
