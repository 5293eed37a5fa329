"""Typed access to a table of a job file, with errors that name the place."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError, suggest


@dataclass(frozen=True)
class Table:
    """One TOML table. A getter without a default requires its key."""

    values: Mapping[str, Any]
    file: Path
    place: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.values

    @property
    def root(self) -> "Table":
        """A table that stands for the whole file in messages."""
        return Table({}, self.file)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file}: {self.place + ': ' if self.place else ''}{message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this table's place in front of any input error that does not have one."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.file}: "):
                raise
            raise self.error(str(error)) from None

    def allow(self, *keys: str) -> "Table":
        """Refuse any other key."""
        for key in self.values:
            if key not in keys:
                raise self.error(f"unknown key {key!r}; {suggest(key, keys)}")
        return self

    def one_of(self, *keys: str) -> str:
        """The one key of these that is present."""
        present = [key for key in keys if key in self]
        if len(present) != 1:
            found = f", not {' and '.join(present)}" if present else ""
            raise self.error(f"give exactly one of {', '.join(keys)}{found}")
        return present[0]

    def value(self, key: str, default: Any = None) -> Any:
        if key not in self and default is None:
            raise self.error(f"{key!r} is missing")
        return self.values.get(key, default)

    def text(self, key: str, default: str | None = None) -> str:
        return str(self._typed(key, default, str, "text in quotes"))

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        """One of `choices`, in any letter case."""
        by_folded = {choice.casefold(): choice for choice in choices}
        word = self.text(key, default)
        if word.strip().casefold() not in by_folded:
            raise self.error(f"{key} cannot be {word!r}; {suggest(word, by_folded.values())}")
        return by_folded[word.strip().casefold()]

    def flag(self, key: str, default: bool | None = None) -> bool:
        return bool(self._typed(key, default, bool, "true or false"))

    def integer(self, key: str, default: int | None = None) -> int:
        return int(self._typed(key, default, int, "a whole number"))

    def number(self, key: str, default: float | None = None) -> float:
        value = self._typed(key, default, int | float, "a number")
        if not abs(value) < 1e300:
            raise self.error(f"{key} must be a finite number")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise self.error(f"{key} must be positive, not {value:g}")
        return value

    def array(self, key: str, *shapes: tuple[int, ...]) -> Floats:
        """Finite numbers in one of these shapes, or in any shape if none is given."""
        items = np.array(self.value(key), dtype=object)
        if not all(_is_number(item) for item in items.reshape(-1)):
            raise self.error(f"{key} must hold finite numbers only, in rows of equal length")
        if shapes and items.shape not in shapes:
            wanted = " or ".join(" × ".join(map(str, shape)) or "1" for shape in shapes)
            raise self.error(f"{key} must be {wanted} numbers")
        return items.astype(float)

    def path(self, key: str) -> Path:
        """A file's path, relative to the job file, with either kind of slash."""
        name = self.text(key)
        if any(character < " " for character in name):
            raise self.error(f"{key}: a backslash is an escape inside double quotes; use /")
        return self.file.parent / Path(name.replace("\\", "/")).expanduser()

    def table(self, key: str) -> "Table":
        """A table within this one; empty if it is absent."""
        place = f"{self.place} {key}" if self.place else f"[{key}]"
        return Table(self._typed(key, {}, dict, "a table"), self.file, place)

    def tables(self, key: str) -> list["Table"]:
        """The entries of an array of tables, such as ``[[region]]``."""
        entries = self.values.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(one, dict) for one in entries):
            raise self.error(f"write each {key} as [[{key}]], with double brackets")
        place = f"{self.place} {key}" if self.place else f"[[{key}]]"
        return [Table(one, self.file, f"{place} {i}") for i, one in enumerate(entries, 1)]

    def _typed(self, key: str, default: Any, kind: Any, description: str) -> Any:
        value = self.value(key, default)
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(f"{key} must be {description}, not {value!r:.60}")
        return value


def _is_number(item: object) -> bool:
    if isinstance(item, bool) or not isinstance(item, int | float):
        return False
    return abs(item) < 1e300 and math.isfinite(item)
