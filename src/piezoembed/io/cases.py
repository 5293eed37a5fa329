"""The stored cases of a batch: an SQLite file of p × p cores, laid out in docs/saved-model.md.

A transaction is all or nothing, also when the process is killed, and finds one case among many
by its name. The name never becomes a path.
"""

import json
import re
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np

from piezoembed.arrays import Ints
from piezoembed.errors import InputError, PiezoEmbedError, suggest
from piezoembed.io.archive import damaged
from piezoembed.io.cases_base import CaseBase, read_base
from piezoembed.io.saved import pack_step, unpack_step, unpack_warnings, with_steps
from piezoembed.io.spreadsheet import original_text
from piezoembed.measure import MeasuredCapacitance, MeasuredMode, Measurements, Stroke
from piezoembed.model import Model, Sensor, Step, Update
from piezoembed.progress import stage
from piezoembed.response.kept import keep
from piezoembed.updating.verdict import judge

FILE_NAME, VERSION = "cases.sqlite", 3
MAX_RECORD_BYTES = 2**30
BASE_NAME = re.compile(r"base-([0-9a-f]{16})-[0-9a-f]{8}\.h5")
"""The digest of the job's inputs, and a random tag for this solve of them."""

_APPLICATION = int.from_bytes(b"PZEC")
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
    CREATE TABLE cases (name TEXT PRIMARY KEY, base TEXT NOT NULL, record BLOB NOT NULL);
    COMMIT;
"""


class StoredCase(NamedTuple):
    """A case, the file name of its base, and its record as JSON in a checksummed zlib stream."""

    name: str
    base: str
    record: bytes

    @classmethod
    def of(cls, name: str, base: str, facts: Mapping[str, Any]) -> "StoredCase":
        text = json.dumps({"name": name, "base": base, **facts}, allow_nan=False)
        return cls(name, base, zlib.compress(text.encode(), 1))

    def facts(self) -> dict[str, Any] | None:
        """None if the record is damaged."""
        with suppress(zlib.error, ValueError, TypeError, KeyError, RecursionError):
            stream = zlib.decompressobj()
            facts: dict[str, Any] = json.loads(stream.decompress(self.record, MAX_RECORD_BYTES))
            whole = stream.eof and (facts["name"], facts["base"]) == self[:2]
            return facts if whole and BASE_NAME.fullmatch(self.base) else None
        return None


class CaseStore:
    """The cases in a folder. Only the holder of the folder's lock may write."""

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.path = folder / FILE_NAME
        with self._explained("opened"):
            address = f"{_address(self.path.resolve())}?mode={'rwc' if create else 'rw'}"
            self._database = sqlite3.connect(address, uri=True, timeout=60)
        try:
            self._check_format(create)
        except BaseException:
            self._database.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._database.close()

    def get(self, name: str) -> StoredCase | None:
        rows = self._rows("SELECT name, base, record FROM cases WHERE name = ?", name)
        return StoredCase(*rows[0]) if rows else None

    def bases(self) -> dict[str, str]:
        """The base of every case."""
        return dict(self._rows("SELECT name, base FROM cases"))

    def put(self, entries: Iterable[StoredCase]) -> None:
        with self._explained("written"), self._database:
            self._database.executemany("INSERT OR REPLACE INTO cases VALUES (?, ?, ?)", entries)

    def remove(self, names: Iterable[str]) -> None:
        with self._explained("written"), self._database:
            self._database.executemany("DELETE FROM cases WHERE name = ?", zip(names))

    def _check_format(self, create: bool) -> None:
        if create and not self._rows("SELECT name FROM sqlite_master"):
            with self._explained("written"):
                self._database.executescript(_SCHEMA)
        if self._rows("PRAGMA application_id") != [(_APPLICATION,)]:
            raise InputError(f"{self.path}: this database holds no cases of piezoembed")
        if (version := self._rows("PRAGMA user_version")[0][0]) > VERSION:
            raise InputError(
                f"{self.path}: has format version {version}, but this release reads up to "
                f"{VERSION}; upgrade piezoembed"
            )
        if create and version < VERSION:  # its records stay valid, but newer ones may join them
            self._rows(f"PRAGMA user_version = {VERSION}")

    def _rows(self, query: str, *values: str) -> list[Any]:
        with self._explained("read"):
            return self._database.execute(query, values).fetchall()

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise PiezoEmbedError(f"{self.path}: cannot be {action}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise damaged(self.path, error) from None


def _address(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so that of a network drive becomes part of the path."""
    return re.sub("^file://(?!/)", "file:////", path.as_uri())


def pack_case(base: CaseBase, step: Step, chosen: Ints) -> dict[str, Any]:
    """A step that moved those `chosen` of the base's movable modes, as JSON values."""
    facts, arrays = pack_step(step.on_columns(_columns(base, chosen)), "step")
    lists = {name: array.tolist() for name, array in arrays.items()}
    return {"chosen": chosen.tolist(), "step": facts, "arrays": lists}


def read_case(folder: Path, name: str) -> tuple[CaseBase, dict[str, Any]]:
    """The base and the record of a case that is done."""
    with CaseStore(folder) as store:
        if not name.isascii():  # a byte that the command line could not decode
            name = name.encode(errors="replace").decode()
        # summary.csv guards a name that a spreadsheet would convert.
        if (entry := store.get(name) or store.get(original_text(name))) is None:
            hint = suggest(name, map(str, store.bases()))
            raise InputError(f"{folder}: there is no case {name!r:.200}; {hint}")
    if (facts := entry.facts()) is None:
        raise damaged(store.path, f"the record of {name!r} is not whole")
    if "reason" in facts:
        raise InputError(f"{folder}: the case {name!r} failed: {facts['reason']}")
    with stage("reading"):
        return read_base(folder / entry.base), facts


def unpack_case(base: CaseBase, facts: Mapping[str, Any]) -> Model:
    """The updated model of a record that has a step."""
    model, chosen = base.basis.model, np.array(facts["chosen"])
    arrays = {name: np.array(values) for name, values in facts["arrays"].items()}
    step = unpack_step(facts["step"], arrays, "step")
    shapes = base.basis.modes.shapes[:, base.movable[chosen]].real
    earlier = model.update.steps if model.update else ()
    update = Update(base.thin_factor[:, _columns(base, chosen)], shapes, (*earlier, step))
    warnings = unpack_warnings(facts) if "warnings" in facts else judge(step)  # not in version 1
    updated = with_steps(model, update).with_warnings(warnings)
    return keep(updated, base.basis.modes, base.movable[chosen], base.basis.response)


def pack_measurements(measured: Measurements) -> dict[str, Any]:
    """The values of the modes and the capacitances, which is all that a row of a table has."""

    def stated(one: object) -> dict[str, Any]:
        return {
            key: x for key, x in vars(one).items() if x is not None and key not in ("place", "peak")
        }

    modes = [stated(one) for one in measured.modes]
    for facts, one in zip(modes, measured.modes, strict=True):
        if one.stroke:
            facts["stroke"] = stated(one.stroke) | {"sensor": stated(one.stroke.sensor)}
    packed = {"modes": modes, "capacitances": [stated(one) for one in measured.capacitances]}
    return dict(json.loads(json.dumps(packed)))  # with lists in place of tuples


def unpack_measurements(facts: Mapping[str, Any]) -> Measurements:
    modes = []
    for own in map(dict, facts["modes"]):
        if stroke := own.get("stroke"):
            own["stroke"] = Stroke(**stroke | {"sensor": Sensor(**stroke["sensor"])})
        modes.append(MeasuredMode(**own))
    capacitances = [MeasuredCapacitance(**{"farads": None} | x) for x in facts["capacitances"]]
    return Measurements(modes, capacitances)


def _columns(base: CaseBase, chosen: Ints) -> Ints:
    """The columns of U that a case needs. After an earlier update, a mode may need any."""
    return chosen if base.basis.model.update is None else np.arange(base.thin_factor.shape[1])
