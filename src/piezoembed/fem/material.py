"""Linear elastic, dielectric and piezoelectric materials, and the built-in ones."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, frozen
from piezoembed.errors import InputError
from piezoembed.fem import constants
from piezoembed.fem.values import choice, numbers

VACUUM_PERMITTIVITY = 8.8541878128e-12

LOSSES = ("mechanical_q", "piezo_loss", "tan_delta", "thickness_q")
THICKNESS_STEP = 1e-3
"""The relative change of c33 by which the part of K that has its loss is found."""
"""In the order of the constants that they belong to: c, e and ε."""

Constants = Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False, init=False)
class Material:
    """A material in its own axes, of which the third is the poling direction.

    Give the density, one form of the elasticity, and for a piezoelectric one form each of the
    coupling and the permittivity. The attributes hold cE, e and εS in IEEE order.

    Parameters
    ----------
    youngs_modulus, poisson_ratio, shear_modulus
        E and ν, or (E1, E2, E3), (ν12, ν13, ν23) and (G12, G13, G23).
    stiffness, compliance : mapping or 6 × 6 array
        At constant field. Named constants such as ``{"c11": ...}`` are in IEEE order.
    piezo_stress, piezo_strain : mapping or 3 × 6 array
        e or d.
    relative_permittivity_clamped, relative_permittivity_free : 1, 3 or 3 × 3 numbers
        At constant strain or at constant stress.
    permittivity : 1, 3 or 3 × 3 numbers
        Absolute, at constant strain; for units other than SI.
    voigt : {"ieee", "ansys", "abaqus"}
        The order of the shears in full matrices.
    conductor : bool
        Whether it is a metal, and so an electrode where it touches a dielectric. If this is not
        said, it insulates, with a warning where that matters. The built-in metals conduct.
    mechanical_q, piezo_loss, tan_delta : float
        With exp(iωt), the constants are cE (1 + i / Q), e (1 − i piezo_loss) and εS (1 − i tan δ).
        Every model of the material has these losses. The built-in materials have none.
    thickness_q : float
        The Q of a piezoelectric material's c33, if it is not `mechanical_q`. The constants
        between that strain and the others, such as c13, then have the mean of the two losses.

    Examples
    --------
    >>> Material(7850, youngs_modulus=210e9, poisson_ratio=0.3)
    <Material: elastic, density 7850>
    >>> Material.named("PZT-5A")
    <Material: piezoelectric, density 7750>
    """

    density: float
    stiffness: Floats
    piezo_stress: Floats
    permittivity: Floats
    conductor: bool | None
    mechanical_q: float | None
    piezo_loss: float | None
    thickness_q: float | None
    tan_delta: float | None

    def __init__(
        self,
        density: float,
        *,
        youngs_modulus: ArrayLike | None = None,
        poisson_ratio: ArrayLike | None = None,
        shear_modulus: ArrayLike | None = None,
        stiffness: Constants | None = None,
        compliance: Constants | None = None,
        piezo_stress: Constants | None = None,
        piezo_strain: Constants | None = None,
        relative_permittivity_clamped: ArrayLike | None = None,
        relative_permittivity_free: ArrayLike | None = None,
        permittivity: ArrayLike | None = None,
        voigt: str | None = None,
        conductor: bool | None = None,
        mechanical_q: float | None = None,
        piezo_loss: float | None = None,
        thickness_q: float | None = None,
        tan_delta: float | None = None,
    ) -> None:
        if numbers(density, "density", ()) < 0:
            raise InputError(f"density cannot be negative, but it is {density:g}")
        _check_voigt(voigt, stiffness, compliance, piezo_stress, piezo_strain)
        elastic = _one(youngs_modulus=youngs_modulus, stiffness=stiffness, compliance=compliance)
        c = _stiffness(*elastic, poisson_ratio, shear_modulus, voigt)
        e = _piezo_stress(*_one(piezo_stress=piezo_stress, piezo_strain=piezo_strain), c, voigt)
        dielectric = _one(
            relative_permittivity_clamped=relative_permittivity_clamped,
            relative_permittivity_free=relative_permittivity_free,
            permittivity=permittivity,
        )
        vars(self).update(
            density=float(density),
            stiffness=frozen(c),
            piezo_stress=frozen(e),
            permittivity=frozen(_clamped_permittivity(*dielectric, c, e)),
        )
        vars(self).update(conductor=self._checked_conductor(conductor))
        self._set_losses(mechanical_q, piezo_loss, tan_delta, thickness_q)

    @classmethod
    def named(cls, name: str) -> Material:
        """A built-in material, such as "PZT-4" or "steel"."""
        return cls(**CATALOGUE[choice(name, "material", CATALOGUE)])

    @property
    def is_dielectric(self) -> bool:
        """Whether its nodes have a potential."""
        return bool(self.permittivity.any())

    @property
    def is_piezoelectric(self) -> bool:
        return bool(self.piezo_stress.any())

    def with_conductor(self, conductor: bool | None) -> Material:
        """The same constants, as a conductor or an insulator."""
        material = copy(self)
        vars(material).update(conductor=self._checked_conductor(conductor))
        return material

    def with_losses(
        self,
        mechanical_q: float | None = None,
        piezo_loss: float | None = None,
        tan_delta: float | None = None,
        thickness_q: float | None = None,
    ) -> Material:
        """The same constants, with these losses in place of its own."""
        material = copy(self)
        material._set_losses(mechanical_q, piezo_loss, tan_delta, thickness_q)
        return material

    @property
    def loss_factors(self) -> Floats:
        """Those of c, e and ε, and that of c33; 0 where none is stated."""
        mechanical = 1 / self.mechanical_q if self.mechanical_q else 0.0
        thickness = 1 / self.thickness_q if self.thickness_q else mechanical
        return np.array([mechanical, self.piezo_loss or 0.0, self.tan_delta or 0.0, thickness])

    def with_stiffer_thickness(self) -> Material:
        """With `THICKNESS_STEP` more of the part of c that has the loss of c33."""
        material = copy(self)
        stiffness = self.stiffness + THICKNESS_STEP * self._thickness_part
        vars(material).update(stiffness=stiffness)
        return material

    @property
    def thickness_loss_range(self) -> tuple[float, float]:
        """Of c33's loss over the other mechanical one, within which every strain loses energy."""
        share = 1 - 1 / (self.stiffness[2, 2] * np.linalg.inv(self.stiffness)[2, 2])
        least = (1 - np.sqrt(1 - share)) ** 2 / share if share > 1e-6 else 1e-6
        return float(least), float(1 / least)

    def most_piezo_loss(self, loss_factors: Floats) -> float:
        """The largest with which every strain and field lose energy, given the other losses."""
        mechanical, _, dielectric, thickness = loss_factors
        if not (self.is_piezoelectric and mechanical):
            return 0.0
        lost = mechanical * self.stiffness + (thickness - mechanical) * self._thickness_part
        e = self.piezo_stress
        ratios = np.linalg.solve(self.permittivity, e @ np.linalg.solve(lost, e.T))
        return float(np.sqrt(dielectric / np.linalg.eigvals(ratios).real.max()))

    @property
    def _thickness_part(self) -> Floats:
        along = np.arange(6) == 2
        return np.asarray(self.stiffness * np.add.outer(along / 2, along / 2))

    def _set_losses(
        self,
        q: float | None,
        piezo: float | None,
        tan_delta: float | None,
        thickness_q: float | None,
    ) -> None:
        for name, value in zip(LOSSES, (q, piezo, tan_delta, thickness_q), strict=True):
            vars(self)[name] = None if value is None else float(numbers(value, name, ()))
        if q is not None and q < 1:
            raise InputError(f"mechanical_q is a quality factor such as 80, not {q:g}")
        if thickness_q is not None:
            if not (q and self.is_piezoelectric):
                raise InputError("thickness_q is for a piezoelectric material with a mechanical_q")
            least, most = (q * ratio for ratio in self.thickness_loss_range)
            if not least < thickness_q < most:
                raise InputError(
                    f"with a thickness_q of {thickness_q:g} the material would give out energy. "
                    f"Its mechanical_q allows {least:.3g} to {most:.3g}"
                )
        if tan_delta is not None and not 0 <= tan_delta < 1:
            raise InputError(f"tan_delta is a ratio, so 2% is 0.02, not {tan_delta:g}")
        if tan_delta is not None and not self.is_dielectric:
            raise InputError("tan_delta is the loss of a permittivity, and this material has none")
        if piezo is not None and not self.is_piezoelectric:
            raise InputError("piezo_loss is for a piezoelectric material")
        if piezo and abs(piezo) > (most := self.most_piezo_loss(self.loss_factors)):
            raise InputError(
                f"with a piezo_loss of {piezo:g} the material would give out energy. Its "
                f"mechanical_q and tan_delta allow at most {most:.3g}"
            )

    def _checked_conductor(self, conductor: bool | None) -> bool | None:
        if not isinstance(conductor, bool | np.bool_ | None):
            raise InputError(f"conductor must be true or false, not {conductor!r:.60}")
        if conductor and self.is_dielectric:
            raise InputError("a conductor has no field inside, so it cannot have a permittivity")
        return False if self.is_dielectric else conductor

    def moduli(self, axes: Floats) -> Floats:
        """[[c, eᵀ], [e, −ε]] in global axes: stress and D from strain and ∇φ.

        The rows of `axes`, (…, 3, 3), are the material's axes.
        """
        c, e = self.stiffness, self.piezo_stress
        local = np.block([[c, e.T], [e, -self.permittivity]])
        i, j = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
        first, second = axes[..., i, :], axes[..., j, :]
        to_local = np.zeros((*axes.shape[:-2], 9, 9))
        to_local[..., :6, :6] = first[..., i] * second[..., j] + first[..., j] * second[..., i]
        to_local[..., :3, :6] /= 2
        to_local[..., 6:, 6:] = axes
        return np.asarray(to_local.mT @ local @ to_local)

    def is_unchanged_by(self, axes: Floats) -> bool:
        """Whether these axes give the same moduli, but for the rounding of a data sheet."""
        own = self.moduli(np.eye(3))
        scale = np.sqrt(np.abs(np.diag(own)))
        return bool((np.abs(self.moduli(axes) - own) <= 0.02 * np.outer(scale, scale)).all())

    def __repr__(self) -> str:
        if self.is_dielectric:
            kind = "piezoelectric" if self.is_piezoelectric else "dielectric"
        else:
            kind = "conductor" if self.conductor else "elastic"
        return f"<Material: {kind}, density {self.density:g}>"


def _one(**forms: Any) -> tuple[str, Any]:
    """The name and value of the form that is given; an empty name if none is."""
    given = [(name, value) for name, value in forms.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"give either {given[0][0]} or {given[1][0]}, not both")
    return given[0] if given else ("", None)


def _check_voigt(voigt: str | None, *matrices: Any) -> None:
    named = [isinstance(matrix, Mapping) for matrix in matrices if matrix is not None]
    if voigt and choice(voigt, "voigt", constants.SHEAR_ORDERS) != "ieee" and named and all(named):
        raise InputError(
            "named constants are always in IEEE order (4 = 23, 5 = 13, 6 = 12); "
            f"voigt = {voigt!r} is for full matrices"
        )


def _stiffness(name: str, value: Any, poisson: Any, shear: Any, voigt: str | None) -> Floats:
    if not name:
        raise InputError("give youngs_modulus and poisson_ratio, or stiffness, or compliance")
    if name == "youngs_modulus":
        matrix = constants.engineering_compliance(value, poisson, shear)
    elif poisson is not None or shear is not None:
        raise InputError(f"poisson_ratio and shear_modulus go with youngs_modulus, not {name}")
    else:
        matrix = constants.elastic_matrix(value, name, voigt)
    if not _is_definite(matrix):
        raise InputError(
            "the elastic constants are impossible: their matrix is not positive definite, so "
            "some strain would release energy. Check their signs, units and order"
        )
    if name == "stiffness":
        return matrix
    return constants.symmetric(np.asarray(np.linalg.inv(matrix), dtype=float), name)


def _piezo_stress(name: str, value: Any, stiffness: Floats, voigt: str | None) -> Floats:
    matrix = constants.piezo_matrix(value, name, voigt) if name else np.zeros((3, 6))
    return matrix @ stiffness if name == "piezo_strain" else matrix


def _clamped_permittivity(name: str, value: Any, c: Floats, e: Floats) -> Floats:
    if not name and e.any():
        raise InputError(
            "a piezoelectric needs relative_permittivity_clamped or relative_permittivity_free"
        )
    if not name:
        return np.zeros((3, 3))
    matrix = constants.permittivity_matrix(value, name)
    if not _is_definite(matrix):
        raise InputError(f"{name} must be positive")
    if name == "permittivity":
        return matrix
    if np.diag(matrix).min() < 1:
        raise InputError(f"{name} cannot be below 1; divide a value in F/m by 8.854e-12")
    matrix = matrix * VACUUM_PERMITTIVITY
    if name == "relative_permittivity_free":
        matrix = matrix - e @ np.linalg.solve(c, e.T)
        if not _is_definite(matrix):
            raise InputError(
                "the constants are impossible: they give a coupling factor above 1. "
                "d is in C/N (289 pC/N is 289e-12) and compliance in 1/Pa"
            )
    return matrix


def _is_definite(matrix: Floats) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > 1e-14 * values[-1])


def _poled(density: float, c: list[float], e: list[float], eps: list[float]) -> dict[str, Any]:
    stiffness = zip(("c11", "c12", "c13", "c33", "c44", "c66", "c14"), c, strict=False)
    return {
        "density": density,
        "stiffness": {name: gigapascals * 1e9 for name, gigapascals in stiffness},
        "piezo_stress": dict(zip(("e31", "e33", "e15", "e22"), e, strict=False)),
        "relative_permittivity_clamped": [eps[0], eps[0], eps[1]],
    }


def _metal(density: float, gigapascals: float, poisson: float) -> dict[str, Any]:
    elastic = {"youngs_modulus": gigapascals * 1e9, "poisson_ratio": poisson}
    return {"density": density, **elastic, "conductor": True}


# fmt: off
CATALOGUE = {
    "PZT-4": _poled(7500, [138.999, 77.8366, 74.2836, 115.412, 25.641, 30.581],
                    [-5.20279, 15.0804, 12.7179], [762.5, 663.2]),
    "PZT-5A": _poled(7750, [120.346, 75.1791, 75.0901, 110.867, 21.0526, 22.5734],
                     [-5.35116, 15.7835, 12.2947], [919.1, 826.6]),
    "PZT-5H": _poled(7500, [127.205, 80.2122, 84.6702, 117.436, 22.9885, 23.4742],
                     [-6.62281, 23.2403, 17.0345], [1704.4, 1433.6]),
    "PZT-8": _poled(7600, [146.876, 81.087, 81.0537, 131.712, 31.348, 32.8947],
                    [-3.87538, 13.9108, 10.3448], [904.4, 561.6]),
    "BaTiO3": _poled(5700, [150.377, 65.6308, 65.9391, 145.521, 43.8596, 42.3729],
                     [-4.32015, 17.3624, 11.4035], [1115.1, 1251.3]),
    "ZnO": _poled(5680, [209.714, 121.14, 105.359, 211.194, 42.3729, 44.2478],
                  [-0.567005, 1.32044, -0.480508], [8.5446, 10.204]),
    "LiNbO3": _poled(4700, [203, 53, 75, 245, 60, 75, 9], [0.194, 1.320, 3.702, 2.475], [44, 29]),
    "steel": _metal(7850, 210, 0.30),
    "aluminium": _metal(2700, 70, 0.33),
    "titanium": _metal(4430, 114, 0.34),
    "brass": _metal(8500, 100, 0.34),
}
"""The built-in materials, as arguments of `Material`. docs/materials.md names the sources."""
# fmt: on
