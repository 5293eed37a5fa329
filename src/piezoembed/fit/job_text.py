"""Materials, springs and masses as they are written in a job."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from piezoembed.arrays import Floats
from piezoembed.fem import Material, constants
from piezoembed.fem.design import Design
from piezoembed.fem.material import LOSSES, VACUUM_PERMITTIVITY
from piezoembed.fit.curve_result import CurveFit
from piezoembed.model import Factor

_VALUES = ("kg", "inertia", "stiffness", "rotational", "normal", "tangential")
_AXIAL = ("c11", "c12", "c13", "c33", "c44")


def job_text(
    design: Design | None, factors: Iterable[Factor], in_si: bool, curve: CurveFit | None = None
) -> str:
    """A table for each fitted material. Other parts need their nodes, and so come as comments."""
    factors, blocks = list(factors), []
    values = curve.values if curve else ()
    for name in dict.fromkeys([*(one.name for one in factors), *(x.material for x in values)]):
        lines = [
            f"# {_quoted(str(one))[1:-1]} × {one.factor:.5g} ± {one.standard_error:.2g}"
            for one in factors
            if one.name == name
        ]
        lines += [
            f"# {_quoted(str(one))[1:-1]} = {one.value:.4g} ± {one.standard_error:.2g}"
            for one in values
            if one.material == name
        ]
        pieces = design.pieces(name) if design and name in design.parts else ()
        if materials := [piece for piece in pieces if isinstance(piece, Material)]:
            material = max(materials, key=lambda piece: piece.is_dielectric)
            lines.append(
                f"[material.{name if re.fullmatch(r'[A-Za-z0-9_-]+', name) else _quoted(name)}]"
            )
            lines += [f"{key} = {_toml(value)}" for key, value in _table(material)]
            if sheet := [f"# {key} = {_toml(x, 5)}" for key, x in _data_sheet(material)]:
                lines += ["# The same, as a data sheet gives it:", *sheet]
        else:
            own = ((key, getattr(piece, key, None)) for piece in pieces for key in _VALUES)
            lines += [f"# {key} = {_toml(value)}" for key, value in own if np.any(value)]
        blocks.append("\n".join(lines) + "\n")
    if design and not in_si:
        blocks.insert(0, "# In the model's own units: a job's materials must be in SI.\n")
    return "\n".join(blocks)


def _table(material: Material) -> Iterator[tuple[str, Any]]:
    """In the shortest form that gives the same constants."""
    yield "density", material.density
    if material.conductor:
        yield "conductor", True
    c, e, forms = material.stiffness, material.piezo_stress, {}
    poisson = c[0, 1] / (c[0, 0] + c[0, 1])
    young = 2 * c[3, 3] * (1 + poisson)
    if -1 < poisson < 0.5 and _same(
        np.linalg.inv(constants.engineering_compliance(young, poisson, None)), c
    ):
        yield from (("youngs_modulus", young), ("poisson_ratio", poisson))
    else:
        named = [_named(c, _AXIAL + more) for more in ((), ("c66",), ("c66", "c14"))]
        fitting = (x for x in named if _same(constants.elastic_matrix(x, "stiffness", None), c))
        forms["stiffness"] = next(fitting, c)
    if material.is_piezoelectric:
        named = [_named(e, ("e31", "e33", "e15", *more)) for more in ((), ("e22",))]
        fitting = (x for x in named if _same(constants.piezo_matrix(x, "piezo_stress", None), e))
        forms["piezo_stress"] = next(fitting, e)
    yield from forms.items()
    if any(isinstance(form, np.ndarray) for form in forms.values()):
        yield "voigt", "ieee"
    if material.is_dielectric:
        relative = material.permittivity / VACUUM_PERMITTIVITY
        diagonal = _same(np.diag(np.diag(relative)), relative)
        yield "relative_permittivity_clamped", np.diag(relative) if diagonal else relative
    yield from ((key, value) for key in LOSSES if (value := getattr(material, key)) is not None)


def _data_sheet(material: Material) -> Iterator[tuple[str, Any]]:
    """s, d, εT and the coupling factors; or E, ν and G of an orthotropic solid."""
    c, e = material.stiffness, material.piezo_stress
    s = np.asarray(np.linalg.inv(c), float)
    is_orthotropic = _same(block_diag(s[:3, :3], np.diag(np.diag(s)[3:])), s)
    if not material.is_piezoelectric:
        if is_orthotropic and "youngs_modulus" not in dict(_table(material)):
            yield "youngs_modulus", 1 / np.diag(s)[:3]
            yield "poisson_ratio", -s[[0, 0, 1], [1, 2, 2]] / s[[0, 0, 1], [0, 0, 1]]
            yield "shear_modulus", 1 / np.diag(s)[:2:-1]
        return
    d, clamped = e @ s, material.permittivity
    free = clamped + d @ e.T
    axial = _named(s, ("s11", "s12", "s13", "s33", "s44", "s66"))
    poled = _named(d, ("d31", "d33", "d15"))
    is_ceramic = _same(constants.piezo_matrix(poled, "piezo_strain", None), d)
    is_ceramic = is_ceramic and is_orthotropic and _same(s[1, 1:3], s[0, [0, 2]])
    yield "compliance", axial if is_ceramic else s
    yield "piezo_strain", poled if is_ceramic else d
    yield (
        "relative_permittivity_free",
        (np.diag(free) if is_ceramic else free) / VACUUM_PERMITTIVITY,
    )
    if is_ceramic:
        k = np.abs(d) / np.sqrt(np.outer(np.diag(free), np.diag(s)))
        planar = k[2, 0] * np.sqrt(2 / (1 + s[0, 1] / s[0, 0]))
        thickness = abs(e[2, 2]) / np.sqrt(c[2, 2] * clamped[2, 2] + e[2, 2] ** 2)
        factors = {"k31": k[2, 0], "k33": k[2, 2], "k15": k[0, 4], "kp": planar, "kt": thickness}
        yield "coupling_factors", factors
    if material.tan_delta is not None:
        mechanical, piezo, dielectric = material.loss_factors[:3]
        share = clamped[2, 2] / free[2, 2]
        yield "tan_delta_free", share * dielectric + (1 - share) * (mechanical + 2 * piezo)


def _named(matrix: Floats, names: tuple[str, ...]) -> dict[str, float]:
    return {name: matrix[int(name[1]) - 1, int(name[2]) - 1] for name in names}


def _same(first: Any, second: Floats) -> bool:
    return bool(np.abs(first - second).max() <= 1e-11 * np.abs(second).max())


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml(value: Any, digits: int = 10) -> str:
    if isinstance(value, str):
        return _quoted(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(x, digits)}" for key, x in value.items()) + " }"
    if np.ndim(value):
        return "[" + ", ".join(_toml(one, digits) for one in value) + "]"
    return f"{value / 1e9:.{digits}g}e9" if 1e8 <= abs(value) < 1e15 else f"{value:.{digits}g}"
