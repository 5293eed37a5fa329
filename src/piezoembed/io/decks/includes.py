"""Text files that include each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from piezoembed.errors import InputError
from piezoembed.io.text import encoding_of, read_text

MAX_DEPTH = 32
MAX_FILES = 10_000
MAX_BYTES = 2 * 2**30
_MAX_REPEATED_BYTES = 64 * 2**20
_HEAD_BYTES = 2**18


def head_of(path: Path) -> str:
    """The start of a file as text, for recognising its format; empty if it cannot be read."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return ""
    return head.decode(encoding_of(head), errors="replace").replace("\r", "\n")


class Includes:
    """Keeps a tree of includes finite."""

    def __init__(self) -> None:
        self._open: list[Path] = []
        self._seen: set[Path] = set()
        self._files = self._bytes = self._repeated_bytes = 0

    @contextmanager
    def opened(self, path: Path) -> Iterator[str]:
        text = read_text(path, MAX_BYTES)
        self._files += 1
        self._bytes += len(text)
        self._repeated_bytes += len(text) * (path.resolve() in self._seen)
        self._seen.add(path.resolve())
        self._open.append(path)
        yield text
        self._open.pop()

    def find(self, name: str, place: str) -> Path:
        """The file that an include names: beside the main file, or else beside the present one."""
        relative = Path(name.replace("\\", "/").replace("\0", ""))
        candidates = [file.parent / relative for file in (self._open[0], self._open[-1])]
        path = next(filter(None, map(_in_any_case, candidates)), None)
        if path is None:
            raise InputError(
                f"{place}: the included file {name!r:.200} is not in {self._open[0].parent}"
            )
        if path.resolve() in [file.resolve() for file in self._open]:
            chain = " → ".join(file.name for file in [*self._open, path])
            raise InputError(f"{place}: the includes form a loop: {chain}")
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"{place}: includes are nested deeper than the limit of {MAX_DEPTH}")
        too_long = self._bytes > MAX_BYTES or self._repeated_bytes > _MAX_REPEATED_BYTES
        if self._files > MAX_FILES or too_long:
            raise InputError(
                f"{place}: the includes pass the limit of {MAX_FILES:,} files, "
                f"{MAX_BYTES >> 30} GiB, or {_MAX_REPEATED_BYTES >> 20} MiB read more than once"
            )
        return path


def _in_any_case(path: Path) -> Path | None:
    """A deck from Windows need not spell a name as the file does."""
    try:
        if path.is_file():
            return path
        alike = [one for one in path.parent.iterdir() if one.name.lower() == path.name.lower()]
    except OSError:
        return None
    return alike[0] if len(alike) == 1 and alike[0].is_file() else None
