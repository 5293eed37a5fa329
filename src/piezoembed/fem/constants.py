"""Material matrices in IEEE order, from named constants or from another program's order."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.fem.values import choice, numbers

SHEAR_ORDERS = {"ieee": (23, 13, 12), "ansys": (12, 23, 13), "abaqus": (12, 13, 23)}

_AXIAL = {11, 12, 13, 33, 44}
_ORTHOTROPIC = {11, 22, 33, 12, 13, 23, 44, 55, 66}
_POLED = {31, 33, 15}


def elastic_matrix(value: Any, name: str, voigt: str | None) -> Floats:
    """The 6 × 6 stiffness or compliance."""
    if not isinstance(value, Mapping):
        matrix, order = numbers(value, name, (6, 6)), _to_ieee(name, voigt)
        return symmetric(matrix, name)[np.ix_(order, order)]
    letter = "c" if name == "stiffness" else "s"
    given = _named(value, name, letter, rows=6)
    for index in [index for index in given if index // 10 > index % 10]:
        constant, upper = given.pop(index), int(str(index)[::-1])
        if given.setdefault(upper, constant) != constant:
            raise InputError(f"{name}: {letter}{index} and {letter}{upper} must be equal")
    short = given.keys() <= _AXIAL | {66, 14}
    _require(given, _AXIAL if short else _ORTHOTROPIC, name, letter)
    if short:  # crystal classes 6mm, 4mm and 3m
        shear = 1 if letter == "c" else 2
        given.setdefault(66, shear**2 * (given[11] - given[12]) / 2)
        trigonal = given.get(14, 0.0)
        given |= {22: given[11], 23: given[13], 55: given[44], 24: -trigonal, 56: shear * trigonal}
    matrix = _filled(given, rows=6)
    return matrix + np.triu(matrix, 1).T


def piezo_matrix(value: Any, name: str, voigt: str | None) -> Floats:
    """The 3 × 6 matrix e or d."""
    if not isinstance(value, Mapping):
        matrix = numbers(value, name, (3, 6), (6, 3))
        return (matrix if len(matrix) == 3 else matrix.T)[:, _to_ieee(name, voigt)]
    letter = "e" if name == "piezo_stress" else "d"
    given = _named(value, name, letter, rows=3)
    if given.keys() <= _POLED | {22}:
        _require(given, _POLED, name, letter)
        trigonal, shear = given.get(22, 0.0), 1 if letter == "e" else 2
        given |= {32: given[31], 24: given[15], 21: -trigonal, 16: -shear * trigonal}
    return _filled(given, rows=3)


def permittivity_matrix(value: Any, name: str) -> Floats:
    """The 3 × 3 matrix from one value, from its diagonal, or in full."""
    given = numbers(value, name, (), (3,), (3, 3))
    return symmetric(given, name) if given.ndim == 2 else given * np.eye(3)


def engineering_compliance(youngs_modulus: Any, poisson_ratio: Any, shear_modulus: Any) -> Floats:
    """From E and ν, or from (E1, E2, E3), (ν12, ν13, ν23) and (G12, G13, G23)."""
    shape = numbers(youngs_modulus, "youngs_modulus", (), (3,)).shape
    if poisson_ratio is None or (shear_modulus is None) == bool(shape):
        raise InputError(
            "give youngs_modulus and poisson_ratio as one number each (isotropic), or these and "
            "shear_modulus as three numbers each (orthotropic)"
        )
    young = numbers(youngs_modulus, "youngs_modulus", shape) * np.ones(3)
    poisson = numbers(poisson_ratio, "poisson_ratio", shape) * np.ones(3)
    if not shape and not -1 < poisson[0] < 0.5:
        raise InputError(f"poisson_ratio must lie between -1 and 0.5, not {poisson[0]:g}")
    shear = numbers(shear_modulus, "shear_modulus", shape) if shape else young / (2 + 2 * poisson)
    if young.min() <= 0 or shear.min() <= 0:
        raise InputError(f"{'youngs' if young.min() <= 0 else 'shear'}_modulus must be positive")
    compliance = np.diag(1 / np.concatenate([young, shear[::-1]]))
    rows, columns = np.triu_indices(3, 1)
    compliance[rows, columns] = compliance[columns, rows] = -poisson / young[rows]
    return compliance


def symmetric(matrix: Floats, name: str) -> Floats:
    """A matrix that was given in full, or as one triangle."""
    if not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any():
        return matrix + matrix.T - np.diag(np.diag(matrix))
    mismatch = np.abs(matrix - matrix.T)
    if mismatch.max() > 1e-6 * np.abs(matrix).max():
        row, column = np.argwhere(mismatch == mismatch.max())[0] + 1
        raise InputError(
            f"{name} must be symmetric, but ({row}, {column}) is not ({column}, {row})"
        )
    return (matrix + matrix.T) / 2


def _to_ieee(name: str, voigt: str | None) -> list[int]:
    if voigt is None:
        raise InputError(
            f"{name} is a full matrix, so its order of shears must be given: voigt = "
            '"ieee" (23, 13, 12), "ansys" (12, 23, 13) or "abaqus" (12, 13, 23)'
        )
    shears = SHEAR_ORDERS[choice(voigt, "voigt", SHEAR_ORDERS)]
    return [0, 1, 2, *(3 + shears.index(shear) for shear in SHEAR_ORDERS["ieee"])]


def _named(values: Mapping[str, Any], name: str, letter: str, rows: int) -> dict[int, float]:
    given = {}
    for key, value in values.items():
        if not re.fullmatch(f"{letter}[1-{rows}][1-6]", str(key).lower()):
            raise InputError(f"{name}: unknown key {key!r}; constants are named like {letter}33")
        given[int(key[1:])] = float(numbers(value, f"{name}: {key}", ()))
    return given


def _require(given: Mapping[int, float], needed: set[int], name: str, letter: str) -> None:
    if missing := sorted(needed - given.keys()):
        raise InputError(f"{name} lacks {', '.join(f'{letter}{index}' for index in missing)}")


def _filled(given: Mapping[int, float], rows: int) -> Floats:
    matrix = np.zeros((rows, 6))
    for index, value in given.items():
        matrix[index // 10 - 1, index % 10 - 1] = value
    return matrix
