"""What each case is to meet: a row of a table, or a sweep in a folder."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from piezoembed.batch.inputs import file_digest
from piezoembed.doubts import collecting
from piezoembed.errors import InputError, PiezoEmbedError
from piezoembed.io.cases import CaseStore, pack_measurements
from piezoembed.io.cases_table import read_cases
from piezoembed.job import Job
from piezoembed.job.arguments import curve_of, read_sweep, sensor_of, with_settings
from piezoembed.measure import Curve, Measurements
from piezoembed.measure.measurements import NO_RESONANCE
from piezoembed.progress import stage
from piezoembed.updating import Needs

log = logging.getLogger(__name__)

_NOT_DATA = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini", re.IGNORECASE)
_ODD_ONE_OUT = 2.0
"""A sweep whose peaks are this factor from the usual ones is another part's, and sets no band."""
_SWEEPS_KEPT = 2000
"""Fitted sweeps take about 50 kB each. Any beyond these are fitted again when their turn comes."""


class Rows(Protocol):
    """The cases, in order. `columns` are those of the summary; None for all that there are."""

    names: list[str]
    columns: list[str] | None

    def needs(self, store: CaseStore, inputs: str) -> Needs:
        """Those of all cases."""

    def asked(self, place: int) -> Any:
        """As its record keeps it, to tell whether it has changed. None if it cannot be met."""

    def measured(self, place: int) -> Measurements:
        """Raises `InputError` if the case has a problem."""

    def curve(self, place: int) -> Curve | None:
        """Its sweep as it was measured, if it has one that can be read."""


def read_rows(path: Path, job: Job) -> Rows:
    """They take the place of the job's own measurements, and have its settings."""
    if job.has_measurements:
        log.warning("%s: its own targets are not applied; each case has its own", job.place())
    named = {name for one in job.target for name in one.electrodes}
    named |= {one.electrode for one in job.capacitance if one.electrode}
    electrode = named.pop() if len(named) == 1 else None
    return _SweepRows(path, job, electrode) if path.is_dir() else _TableRows(path, job, electrode)


class _TableRows:
    """`electrode` is that of the values for which neither the table nor the job names one."""

    def __init__(self, path: Path, job: Job, electrode: str | None) -> None:
        self._job, self._electrode = job, electrode
        targets = [one for one in job.target if one.mode]
        sensors = {(x.mode or 0) - 1: sensor_of(x.stroke) for x in targets if x.stroke}
        # The last holds, and a stroke's target names the electrode that is driven for it.
        targets.sort(key=lambda one: one.stroke is not None)
        self._electrodes = {(x.mode or 0) - 1: x.electrodes[0] for x in targets if x.electrodes}
        with collecting() as warnings:
            cases = read_cases(path, sensors, **job.measurements.given("sheet", "decimal"))
        self.names = [name for name, _ in cases]
        columns: dict[tuple[float, str], str] = {}
        self._cases: list[Measurements | InputError] = []
        for _, case in cases:
            if isinstance(case, Measurements):
                columns |= _columns(case)
                case = replace(self._with_the_jobs(case), warnings=tuple(warnings))
            self._cases.append(case)
        self.columns: list[str] | None = [columns[key] for key in sorted(columns)]

    def needs(self, store: CaseStore, inputs: str) -> Needs:
        limit = self._job.measurements.frequency_limit
        each = [Needs.of(one, limit) for one in self._cases if isinstance(one, Measurements)]
        return replace(Needs.of_all(each), drawn_hz=())

    def asked(self, place: int) -> Any:
        case = self._cases[place]
        return pack_measurements(case) if isinstance(case, Measurements) else None

    def measured(self, place: int) -> Measurements:
        if isinstance(case := self._cases[place], InputError):
            raise case
        return case

    def curve(self, place: int) -> None:
        """A table has none."""

    def _with_the_jobs(self, case: Measurements) -> Measurements:
        """With its electrodes, and the frequency at which its own capacitances were measured."""
        job, modes, capacitances = self._job, [], []
        for one in case.modes:
            name = self._electrodes.get(one.mode or 0)
            lacks_one = one.has_unnamed_electrode or one.stroke or not one.electrodes
            modes.append(replace(one, electrode=name) if name and lacks_one else one)
        case = with_settings(replace(case, modes=modes), job)
        case = case.on(self._electrode) if None in case.driven else case
        for own in case.capacitances:
            tables = [x for x in job.capacitance if x.electrode in (None, own.electrode)]
            hz = tables[0].hz if tables and own.farads else None
            capacitances.append(replace(own, hz=hz or 0.0))
        return replace(case, capacitances=capacitances)


def _columns(case: Measurements) -> dict[tuple[float, str], str]:
    """The summary's columns for a row, each by its rank."""
    columns: dict[tuple[float, str], str] = {}
    for one in case.modes:
        number = (one.mode or 0) + 1
        columns[number, ""] = f"mode_{number}_hz"
        for ending in (f"antiresonance_hz{_at(name)}" for name in one.couplings):
            columns[number, ending] = f"mode_{number}_{ending}"
    for own in case.capacitances:
        if own.farads:
            columns[np.inf, own.electrode or ""] = f"capacitance_farads{_at(own.electrode)}"
    return columns


def _at(electrode: str | None) -> str:
    return f"@{electrode}" if electrode else ""


class _SweepRows:
    """A sweep is fitted only if its case is new, or must be done again."""

    columns: list[str] | None = None

    def __init__(self, folder: Path, job: Job, electrode: str | None) -> None:
        self._job, self._files = job, _files_in(folder)
        self._electrode = job.measurements.electrode or electrode
        uses = Counter(file.stem for file in self._files)
        names = (file.stem if uses[file.stem] == 1 else file.name for file in self._files)
        self.names = [name.encode(errors="replace").decode() for name in names]
        self._asked: dict[int, dict[str, Any]] = {}
        self._fitted: dict[int, Measurements] = {}
        self._problems: dict[int, str] = {}

    def needs(self, store: CaseStore, inputs: str) -> Needs:
        with stage("fitting circuits"):
            for place, (name, file) in enumerate(zip(self.names, self._files, strict=True)):
                digest, entry = file_digest(file), store.get(name)
                known = entry and f"-{inputs}-" in entry.base and (entry.facts() or {}).get("asked")
                if isinstance(known, dict) and known.get("sweep") == digest:
                    self._asked[place] = known
                else:
                    self._survey(place, digest)
        if not self._asked:
            raise InputError(f"none of the sweeps can be used; the first: {self._problems[0]}")
        each = [
            Needs(**one["needs"], electrodes=(self._electrode,), has_curve=True)
            for one in self._asked.values()
        ]
        low, high = np.median([one.span_hz for one in each], axis=0)
        usual = [
            one
            for one in each
            if one.span_hz[0] >= low / _ODD_ONE_OUT and one.span_hz[1] <= high * _ODD_ONE_OUT
        ]
        return Needs.of_all(usual or each)

    def _survey(self, place: int, digest: str) -> None:
        try:
            measured = self.measured(place)
        except PiezoEmbedError as error:
            self._problems[place] = str(error).replace(f"{self._files[place].parent}/", "", 1)
            return
        own = Needs.of(measured, self._job.measurements.frequency_limit)
        needs = {key: list(getattr(own, key)) for key in ("span_hz", "exact_hz", "drawn_hz")}
        self._asked[place] = {"sweep": digest, "needs": needs | {"widest_hz": own.widest_hz}}
        if len(self._fitted) < _SWEEPS_KEPT:
            self._fitted[place] = measured

    def asked(self, place: int) -> Any:
        return self._asked.get(place)

    def measured(self, place: int) -> Measurements:
        if place in self._problems:
            raise InputError(self._problems[place])
        if place in self._fitted:
            return self._fitted.pop(place)
        file = self._files[place]
        with collecting(pass_on=False) as warnings:  # the case keeps them
            sweep = read_sweep(self._job, file, file.name.encode(errors="replace").decode())
        if not sweep.circuit.branches:
            raise InputError(NO_RESONANCE)
        measured = with_settings(Measurements(sweep=sweep, warnings=tuple(warnings)), self._job)
        return measured.on(self._electrode)

    def curve(self, place: int) -> Curve | None:
        with suppress(InputError), collecting(pass_on=False):  # the case has said all that
            return curve_of(self._job, self._files[place])
        return None


def _files_in(folder: Path) -> Sequence[Path]:
    """In the order of their names, in which numbers count by their value."""
    try:
        paths = [path for path in folder.iterdir() if not _NOT_DATA.fullmatch(path.name)]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    if folders := sorted(path.name for path in paths if path.is_dir()):
        log.warning("%s: the folders in it, such as %r, are not searched", folder, folders[0])
    if not (files := [path for path in paths if not path.is_dir()]):
        raise InputError(f"{folder}: holds no files; it should have one sweep for each case")
    return sorted(files, key=lambda x: (re.sub(r"\d+", lambda n: n[0].zfill(30), x.name), x.name))
