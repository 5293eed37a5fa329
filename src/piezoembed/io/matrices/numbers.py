"""Numbers from text, at the speed of SciPy's Matrix Market parser but without its misreadings.

That parser stops silently at the first character that it does not expect, so it reads
``1.5D+10`` and ``1,5`` as 1.5 and 1. It only gets blocks that a vectorised survey has found
plain. Any other block is read number by number, which also finds the line at fault.
"""

import io
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.io.matrices.limits import MAX_SIZE
from piezoembed.io.matrices.lines import Block

_SLICE = 2**17  # stays in the processor's cache through all passes of the survey
_PLAIN = bytes.maketrans(b"dD,\t\r", b"ee   ")
_ONE_A_LINE = bytes.maketrans(b"dD,\t\r ", b"ee\n\n\n\n")
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d+))?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_COMMENTS = re.compile(rb"^[ \t]*[%#].*", re.MULTILINE)


def fortran_number(word: str) -> float:
    """A number as C or Fortran writes it.

    >>> fortran_number("1.5D+10"), fortran_number("1.5-100")
    (15000000000.0, 1.5e-100)
    """
    word = word.strip()
    if match := _FORTRAN.fullmatch(word):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    if _NOT_FINITE.fullmatch(word):
        return float(word)
    overflow = "; the program's output field was too narrow" if "**" in word else ""
    raise InputError(f"{word[:40]!r} is not a number{overflow}")


def whole_number(word: str) -> int:
    if not re.fullmatch(r"\s*[-+]?\d{1,18}\s*", word, re.ASCII):
        raise InputError(f"{word.strip()[:40]!r} is not a whole number of at most 18 digits")
    return int(word)


def plain_numbers(text: bytes) -> Floats | None:
    """All numbers of a text, between blanks or commas; None if it holds anything else."""
    text, count = _surveyed(text.translate(_ONE_A_LINE), _ONE_A_LINE)
    if not count:
        return None if count is None else np.zeros(0)
    column = _parse(b"array real general\n%d 1\n" % count, text)
    return None if column is None else column.ravel()


def read_columns(block: Block, layout: tuple[str, ...]) -> Floats:
    """A table with one number a line for each name in `layout`."""
    numbers = plain_numbers(block.text)
    if numbers is None or len(numbers) != len(layout) * block.text.count(b"\n"):
        return _read_slowly(block, layout)
    return numbers.reshape(-1, len(layout))


def read_triplets(block: Block) -> tuple[Ints, Ints, Floats]:
    """Rows and columns, counted from 0, and values from lines of ``row column value``."""
    text, count = _surveyed(block.text, _PLAIN)
    if count is None:
        text, count = _surveyed(_COMMENTS.sub(b"", text), _PLAIN)
    if count and count % 3 == 0:
        header = b"coordinate real general\n%d %d %d\n" % (MAX_SIZE, MAX_SIZE, count // 3)
        if (matrix := _parse(header, text)) is not None:
            return matrix.row, matrix.col, matrix.data
    table = _read_slowly(block, ("row", "column", "value"))
    return indices(table[:, 0]), indices(table[:, 1]), table[:, 2]


def indices(numbers: Floats) -> Ints:
    """Row or column numbers from 1, as indices from 0."""
    good = (numbers >= 1) & (numbers <= MAX_SIZE) & (numbers == np.floor(numbers))
    if not good.all():
        raise InputError(
            f"{numbers[np.argmin(good)]:.15g} cannot be a row or a column: "
            f"they count from 1, up to the limit of {MAX_SIZE:,}"
        )
    return numbers.astype(np.int32) - 1


def _parse(header: bytes, text: bytes) -> Any:
    from scipy.io import mmread

    try:
        return mmread(
            io.BytesIO(b"".join([b"%%MatrixMarket matrix ", header, text])), spmatrix=False
        )
    except (ValueError, OverflowError):
        return None


def _surveyed(text: bytes, table: bytes) -> tuple[bytes, int | None]:
    """The text, respelled if it must be, and its count of numbers if it is then plain."""
    if (count := _count_plain(text)) is None:
        text = text.translate(table)
        if (count := _count_plain(text)) is None:
            text = _respell_signs(text)
            count = _count_plain(text)
    return text, count


def _count_plain(text: bytes) -> int | None:
    characters = np.frombuffer(text, np.uint8)
    if text[:1] == b"+" or not _all_known(characters[:1]):
        return None
    count = int(text[:1] > b" ")
    for start in range(0, len(characters) - 1, _SLICE):
        piece = characters[start : start + _SLICE + 1]
        blank = (piece == ord(" ")) | (piece == ord("\n"))
        digit, point = piece - ord("0") < 10, piece == ord(".")
        exponent = piece | 32 == ord("e")
        plus, minus = piece == ord("+"), piece == ord("-")
        # What each character may follow. A carriage return is as good as a blank.
        blank |= piece == ord("\r")
        mantissa = digit[:-1] | point[:-1]
        good = digit[1:] | (blank[1:] & (mantissa | blank[:-1]))
        good |= point[1:] & ~(exponent[:-1] | point[:-1])
        good |= exponent[1:] & mantissa
        good |= (plus[1:] | minus[1:]) & exponent[:-1]
        good |= minus[1:] & blank[:-1]
        if not good.all():
            return None
        count += int(np.count_nonzero(blank[:-1] > blank[1:]))
    return count


def _all_known(characters: NDArray[np.uint8]) -> bool:
    return not characters.tobytes().translate(None, b"0123456789.- \r\n")


def _respell_signs(text: bytes) -> bytes:
    """Drop the plus of +1.5, and give 1.5-100 the letter that Fortran had no room for."""
    characters = np.frombuffer(b" " + text, np.uint8).copy()
    signs = np.flatnonzero((characters == ord("+")) | (characters == ord("-")))
    before = characters[signs - 1]
    leading = signs[(before <= ord(" ")) & (characters[signs] == ord("+"))]
    characters[leading[characters[leading + 1] != ord("-")]] = ord(" ")
    bare = signs[(before - ord("0") < 10) | (before == ord("."))]
    # Only before exactly three digits: 1.5-2.5 is two fields that touch.
    after = np.pad(characters, (0, 4))[bare[:, None] + np.arange(1, 5)]
    bare = bare[(after[:, :3] - ord("0") < 10).all(axis=1) & (after[:, 3] <= ord(" "))]
    return np.insert(characters, bare, ord("e"))[1:].tobytes()


def _read_slowly(block: Block, layout: tuple[str, ...]) -> Floats:
    numbers: list[float] = []
    for index, line in enumerate(block.text.decode("latin-1").split("\n")):
        words = line.replace(",", " ").split()
        if not words or words[0].startswith(("%", "#", "**")):
            continue
        if len(words) != len(layout):
            cause = "Is the file cut off?" if len(words) < len(layout) else "Decimals need a point."
            found = f"expected '{' '.join(layout)}' but found {line.strip()[:80]!r}"
            raise block.error(index, f"{found}. {cause}")
        try:
            numbers += map(fortran_number, words)
        except InputError as error:
            raise block.error(index, str(error)) from None
    return np.array(numbers).reshape(-1, len(layout))
