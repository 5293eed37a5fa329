"""An impedance analyser's sweep."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.errors import InputError, suggest
from piezoembed.io.measurements.cells import Column
from piezoembed.io.measurements.table import DataTable, read_table
from piezoembed.io.measurements.values import Curve


def _parts(letter: str, *words: str) -> tuple[str, ...]:
    return tuple(key for word in words for key in (word + letter, letter + word))


_ANGLES = ("phase", "theta", "angle", "arg", "θ", "φ", "phi")
_KEYS = {
    "frequency": ("", "f", "freq", "frequency"),
    "z": ("z", "impedance", "impedancemagnitude", *_parts("z", "abs", "mag", "magnitude")),
    "y": ("y", "admittance", "admittancemagnitude", *_parts("y", "abs", "mag", "magnitude")),
    "phase": (
        *_ANGLES,
        "phaseangle",
        "impedancephase",
        *_parts("z", *_ANGLES),
        *_parts("y", *_ANGLES),
    ),
    "r": ("r", "rs", "resistance", *_parts("z", "re", "real")),
    "x": ("x", "xs", "reactance", *_parts("z", "im", "imag")),
    "g": ("g", "gp", "conductance", *_parts("y", "re", "real")),
    "b": ("b", "bp", "susceptance", *_parts("y", "im", "imag")),
}
QUANTITIES = ("g-b", "r-x", "z-phase", "y-phase")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_MIN_POINTS = 5


def read_curve(
    path: str | os.PathLike[str],
    *,
    quantities: str | None = None,
    frequency_unit: str | None = None,
    phase_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """Read a sweep of impedance or admittance from a CSV, text or xlsx table.

    Parameters
    ----------
    quantities : {"z-phase", "y-phase", "r-x", "g-b"}, optional
        For a file whose header does not say: what the two columns after the frequency hold.
    frequency_unit : str, optional
        For a header that gives none. The default is Hz.
    phase_unit : {"deg", "rad"}, optional
        For a header that gives none. By default, phases beyond ±π show degrees.
    sheet, decimal
        As for `read_table`.
    """
    table = read_table(path, is_header=is_header, sheet=sheet, decimal=decimal)
    return curve_in(table, quantities, frequency_unit, phase_unit)


def is_header(columns: Sequence[Column]) -> bool:
    return _named_quantities(columns) is not None


def curve_in(
    table: DataTable,
    quantities: str | None = None,
    frequency_unit: str | None = None,
    phase_unit: str | None = None,
) -> Curve:
    kind, (frequency, *pair) = _choose_columns(table, quantities)
    if len(table.rows) < _MIN_POINTS:
        raise InputError(f"{table.path}: a sweep needs {_MIN_POINTS} points, not {len(table.rows)}")
    if not table.columns[frequency].unit and (frequency_unit or not table.header_line):
        columns = list(table.columns)
        columns[frequency] = replace(columns[frequency], unit=frequency_unit or "Hz")
        table = replace(table, columns=tuple(columns))
    numbers = np.empty((len(table.rows), 3))
    for index, row in enumerate(table.rows):
        cells = [table.frequency(row, frequency), *(table.number(row, one) for one in pair)]
        if None in cells:
            raise table.error(row, "a number is missing. Is the file cut off?")
        numbers[index] = cells
    with np.errstate(all="ignore"):
        admittance = _admittance(table, kind, pair, numbers[:, 1:], phase_unit)
        if (bad := np.flatnonzero(~np.isfinite(admittance + 1 / admittance))).size:
            raise table.error(
                table.rows[bad[0]], "the impedance is zero or infinite; delete the row"
            )
    hz, places, counts = np.unique(numbers[:, 0], return_inverse=True, return_counts=True)
    mean = np.zeros(len(hz), complex)  # of repeated sweeps
    np.add.at(mean, places, admittance / counts[places])
    return Curve(hz, mean, str(table.path))


def _named_quantities(columns: Sequence[Column]) -> str | None:
    keys = {column.key.replace("_", "") for column in columns if column.title}
    for kind in QUANTITIES:
        if all(keys & set(_KEYS[meaning]) for meaning in ("frequency", *kind.split("-"))):
            return kind
    return None


def _choose_columns(table: DataTable, quantities: str | None) -> tuple[str, list[int]]:
    if quantities is not None and quantities not in QUANTITIES:
        raise InputError(f"quantities cannot be {quantities!r}; {suggest(quantities, QUANTITIES)}")
    if kind := quantities or _named_quantities(table.columns):
        found = [table.find(meaning, _KEYS[meaning]) for meaning in ("frequency", *kind.split("-"))]
        if None not in found:
            return kind, [index for index in found if index is not None]
        if named := _named_quantities(table.columns):
            raise table.error(table.header_row, f"the header shows {named}, not {quantities}")
        if len(table.columns) >= 3:
            return kind, [0, 1, 2]
    raise InputError(
        f"{table.path}: no header shows a frequency with |Z| and phase, |Y| and phase, R and X, or "
        f"G and B. Add one, or give quantities ({', '.join(QUANTITIES)}) for columns 2 and 3"
    )


def _admittance(
    table: DataTable, kind: str, pair: list[int], numbers: Floats, phase_unit: str | None
) -> Numbers:
    impedance = kind[0] in "zr"
    first, second = (table.columns[index] for index in pair)
    with table.blamed(table.header_row, pair[0]):
        values: Numbers = _scaled(numbers[:, 0], first.unit, impedance, kind.endswith("phase"))
    with table.blamed(table.header_row, pair[1]):
        if kind.endswith("phase"):
            angle = _radians(numbers[:, 1], second.unit or phase_unit or "")
            of_the_other = second.key.replace("_", "") in _parts(
                "y" if impedance else "z", *_ANGLES
            )
            values = values * np.exp(1j * (-angle if of_the_other else angle))
        else:
            values = values + 1j * _scaled(numbers[:, 1], second.unit, impedance, False)
    return np.asarray(1 / values if impedance else values)


def _scaled(numbers: Floats, unit: str, impedance: bool, magnitude: bool) -> Floats:
    if magnitude and unit.casefold().startswith("db"):
        return np.asarray(10 ** (numbers / 20))
    if magnitude and (numbers < 0).any():
        raise InputError("a magnitude is negative; if it is in decibels, add (dB) to its heading")
    for base in ("", "ohms", "ohm", "ω") if impedance else ("", "siemens", "s"):
        prefix = unit[: len(unit) - len(base)]
        prefix = prefix if impedance else prefix.casefold()  # MS is never megasiemens
        if unit.casefold().endswith(base) and prefix in _PREFIXES and (base or not unit):
            return numbers * _PREFIXES[prefix]
    raise InputError(f"{unit!r} is no unit of {'impedance' if impedance else 'admittance'}")


def _radians(angles: Floats, unit: str) -> Floats:
    word = unit.casefold()[:3] or ("deg" if np.abs(angles).max() > np.pi + 1e-3 else "rad")
    if word not in ("deg", "°", "rad"):
        raise InputError(f"{unit!r} is no unit of phase; use deg or rad")
    return angles if word == "rad" else np.radians(angles)
