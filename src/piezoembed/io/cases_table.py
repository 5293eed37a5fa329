"""A table of cases: a row for each unit, and columns for its measured modes."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from piezoembed.errors import InputError
from piezoembed.io.measurements import Column, DataTable, MeasuredTarget, Row, read_table
from piezoembed.io.measurements.cells import HERTZ, hertz

log = logging.getLogger(__name__)

MAX_NAME_CHARACTERS = 200
_HEADING = re.compile(
    r"mode_?(\d{1,9})_?(|resonance|anti_?resonance|k_?eff)(?:_?freq|_?frequency)?"
)
_FIELDS = {"": "hz", "resonance": "hz", "antiresonance": "antiresonance_hz", "keff": "k_eff"}
_NOT_MEASURED = re.compile(r"[-–—]?|#?n/?a", re.IGNORECASE)
_EXAMPLE = "mode_3_hz, mode_3_antiresonance_hz or mode_3_k_eff"


@dataclass(frozen=True)
class Case:
    """One row: its targets by ascending mode, or the `problem` that keeps it from having any."""

    name: str
    targets: tuple[MeasuredTarget, ...] = ()
    problem: str = ""


def read_cases(path: Path, *, sheet: str | None = None, decimal: str | None = None) -> list[Case]:
    """Every row of a CSV or xlsx table. Only a fault of the whole table raises an error."""
    table = read_table(path, is_header=_is_header, sheet=sheet, decimal=decimal)
    if (names := table.find("name of the case", ["case"])) is None:
        raise InputError(
            f"{path}: no column is headed 'case'. Put the names in a first column of that "
            f"name, followed by columns such as {_EXAMPLE}"
        )
    columns = _measured_columns(table, names)
    if not table.rows:
        raise table.error(table.header_row, "there are no cases below this header")
    lines: dict[str, list[int]] = {}
    for row in table.rows:
        lines.setdefault(table.text(row, names), []).append(row.line)
    cases = []
    for row in table.rows:
        name = table.text(row, names)
        try:
            _check_name(table, row, name, lines[name])
            cases.append(Case(name, _targets(table, row, columns)))
        except InputError as error:
            cases.append(Case(name, problem=str(error).replace(str(path), path.name, 1)))
    return cases


def _is_header(columns: Sequence[Column]) -> bool:
    return any(column.key == "case" for column in columns)


def _measured_columns(table: DataTable, names: int) -> dict[int, dict[str, int]]:
    """For each mode, the column of each field of its target."""
    modes: dict[int, dict[str, int]] = {}
    for index, column in enumerate(table.columns):
        match = _HEADING.fullmatch(column.key)
        if not match or not int(match[1]):
            if index != names:
                _pass_over(table, index)
            continue
        fields, field = modes.setdefault(int(match[1]), {}), _FIELDS[match[2].replace("_", "")]
        if field in fields:
            other = table.header[fields[field]]
            raise table.error(
                table.header_row, f"{other!r} and {column.title!r} give the same; keep one"
            )
        fields[field] = index
        if column.unit and field != "k_eff":
            with table.blamed(table.header_row, index):
                hertz(column.unit)
    if not modes:
        raise table.error(table.header_row, f"no column gives a frequency; add {_EXAMPLE}")
    return dict(sorted(modes.items()))


def _pass_over(table: DataTable, index: int) -> None:
    """A misspelt heading must not leave a mode alone unnoticed; a date or a remark may stay."""
    column = table.columns[index]
    if column.unit.casefold() in HERTZ or re.match(r"mode_?\d", column.key):
        raise table.error(
            table.header_row,
            f"column {column.title!r:.60} names no target. Head it like {_EXAMPLE}, with modes "
            "counted from 1, or remove it",
        )
    if column.title or any(row.cells[index] != "" for row in table.rows):
        log.warning("%s: column %.60r is not used", table.path, column.title or index + 1)


def _check_name(table: DataTable, row: Row, name: str, lines: list[int]) -> None:
    if not 0 < len(name) <= MAX_NAME_CHARACTERS:
        raise table.error(row, f"a case needs a name of 1 to {MAX_NAME_CHARACTERS} characters")
    if len(lines) > 1:
        other = lines[lines[0] == row.line]
        raise table.error(row, f"row {other} has the same name; give each case its own")


def _targets(
    table: DataTable, row: Row, columns: dict[int, dict[str, int]]
) -> tuple[MeasuredTarget, ...]:
    targets = []
    for mode, fields in columns.items():
        values = {
            field: (table.number if field == "k_eff" else table.frequency)(row, index)
            for field, index in fields.items()
            if not _NOT_MEASURED.fullmatch(table.text(row, index))
        }
        if (hz := values.get("hz")) is not None:
            antiresonance_hz, k_eff = values.get("antiresonance_hz"), values.get("k_eff")
            targets.append(MeasuredTarget(hz, mode, antiresonance_hz=antiresonance_hz, k_eff=k_eff))
        elif values:
            raise table.error(row, f"an antiresonance or k_eff needs mode_{mode}_hz too")
    if not targets:
        raise table.error(row, "no frequency is given, so there is nothing to move")
    return tuple(targets)
