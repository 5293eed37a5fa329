"""Values that are a power of a thousand off, and the unit that they are likely to be in."""

import math

_TIMES = {1: "a thousand", 2: "a million", 3: "10⁹", 4: "10¹²"}
_HERTZ = {-1: "kHz", -2: "MHz"}
_FARADS = {
    -2: "µF, and read as pF",
    -1: "nF, and read as pF",
    1: "pF, and read as nF",
    2: "µF",
    3: "nF",
    4: "pF",
}


def _thousands(ratio: float, leeway: float) -> int:
    """The power of a thousand that a ratio is within a factor `leeway` of, or else 0."""
    if not 0 < ratio < math.inf:
        return 0
    power = round(math.log10(ratio) / 3)
    return power if abs(math.log(ratio / 1000.0**power)) <= math.log(leeway) else 0


def frequency_slip(hz: float, expected_hz: float, what: str) -> str:
    """What to tell of a frequency that is a thousand or a million times off. Empty if it is not.

    >>> frequency_slip(1.131, 1150, "mode 4")[:72]
    '1.131 Hz is about a thousand times too low for mode 4. Is it in kHz? Giv'
    """
    power = _thousands(hz / expected_hz, 1.5) if expected_hz else 0
    if abs(power) not in (1, 2):
        return ""
    if power < 0:
        cause = f"Is it in {_HERTZ[power]}? Give it in Hz, or put its unit in the column's heading"
    else:
        cause = (
            f"Is it in Hz under a heading of {_HERTZ[-power]}? It may also lack its decimal mark"
        )
    return f"{hz:g} Hz is {_off(power)} for {what}. {cause}"


def capacitance_slip(farads: float, expected_farads: float, what: str) -> str:
    """The same for a capacitance, which wiring alone can change by a factor of four."""
    power = _thousands(farads / expected_farads, 5) if expected_farads else 0
    if power not in _FARADS:
        return ""
    return f"{farads:g} F is {_off(power)} for {what}. Is it in {_FARADS[power]}? Check its unit"


def _off(power: int) -> str:
    return f"about {_TIMES[abs(power)]} times too {'low' if power < 0 else 'high'}"
