"""The long text files of decks and meshes, which may include each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from piezoembed.errors import InputError
from piezoembed.io.text import encoding_of, read_text

MAX_DEPTH = 32
MAX_REPEATS = 1000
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


def read_long_text(path: Path) -> str:
    """`read_text` sets aside as much memory as its limit, so that is fitted to the file."""
    return read_text(path, min(path.stat().st_size, MAX_BYTES) if path.is_file() else 0)


def needs_recoding(path: Path) -> bool:
    """Whether an editor has saved a text in a way that a reader of bytes would not follow."""
    with path.open("rb") as file:
        head = file.read(4096)
    return encoding_of(head) != "utf-8" or (b"\r" in head and b"\n" not in head)


class Includes:
    """Keeps a tree of includes finite."""

    def __init__(self) -> None:
        self._open: list[Path] = []
        self._seen: set[Path] = set()
        self._resolved: list[Path] = []
        self._bytes = self._repeats = self._repeated_bytes = 0

    @contextmanager
    def opened(self, path: Path) -> Iterator[str]:
        text, resolved = read_long_text(path), path.resolve()
        self._bytes += len(text)
        if resolved in self._seen:
            self._repeats += 1
            self._repeated_bytes += len(text)
        self._seen.add(resolved)
        self._open.append(path)
        self._resolved.append(resolved)
        yield text
        self._open.pop()
        self._resolved.pop()

    def find(self, name: str, place: str) -> Path:
        """The file that an include names: beside the main file, or else beside the present one."""
        relative = Path(name.replace("\\", "/").replace("\0", ""))
        candidates = [file.parent / relative for file in (self._open[0], self._open[-1])]
        path = next(filter(None, map(_in_any_case, candidates)), None)
        if path is None:
            raise InputError(
                f"{place}: the included file {name!r:.200} is not in {self._open[0].parent}"
            )
        if path.resolve() in self._resolved:
            chain = " → ".join(file.name for file in [*self._open, path])
            raise InputError(f"{place}: the includes form a loop: {chain}")
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"{place}: includes are nested deeper than the limit of {MAX_DEPTH}")
        too_long = self._bytes > MAX_BYTES or self._repeated_bytes > _MAX_REPEATED_BYTES
        if self._repeats > MAX_REPEATS or too_long:
            raise InputError(
                f"{place}: the includes pass the limit of {MAX_BYTES >> 30} GiB in all, or of "
                f"{MAX_REPEATS} files or {_MAX_REPEATED_BYTES >> 20} MiB that are read again"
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
