"""Colours, ticks and their labels, which the report's SVG and Matplotlib's figures share."""

import math

import numpy as np

from piezoembed.arrays import Floats

INK, SOFT, RULE = "#1c2430", "#5b6675", "#e3e7ed"
COLOURS = {
    "after": "#1860b8",
    "before": "#d9822b",
    "good": "#17794a",
    "bound": "#b3261e",
    "still": "#7d8898",
    "measured": "#c3cad4",
}
_WIDE = 8
"""Frequencies that span a larger ratio get a logarithmic axis."""
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_LABEL = 100
_DIGIT = 0.011
"""The width of a digit, as a share of an axis."""
_POINTS = 1600
_NEAR = np.geomspace(1e-6, 0.05, 50)


def is_wide(low: float, high: float) -> bool:
    return bool(high > _WIDE * low > 0)


def resolving(band: tuple[float, float], peaks: Floats) -> Floats:
    """Frequencies over a band, which crowd around each peak or dip so that it shows whole."""
    even = (np.geomspace if is_wide(*band) else np.linspace)(*band, _POINTS)
    hz = np.union1d(even, np.outer(peaks, 1 + np.r_[-_NEAR, 0, _NEAR]))
    return np.asarray(hz[(hz >= band[0]) & (hz <= band[1])])


def round_ticks(low: float, high: float, most: int, log: bool = False) -> list[float]:
    """At 1, 2 and 5 or at decades on a wide logarithmic axis, and evenly spaced on any other.

    >>> round_ticks(0.5, 7, 4), round_ticks(15, 600, 4, log=True)
    ([2.0, 4.0, 6.0], [20.0, 50.0, 100.0, 200.0, 500.0])
    """
    if not low < high:
        return []
    if log and is_wide(low, high):
        decades = math.log10(high) - math.log10(low)
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        digits = (1, 2, 5) if decades < 2.7 else (1,)
        values = (one * 10.0**power for power in powers[:: 1 + int(decades // 8)] for one in digits)
        return [one for one in values if low <= one <= high]
    least = (high - low) / most
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(one * unit for one in (1, 2, 5, 10, 20) if one * unit >= least)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def frequency_unit(highest_hz: float) -> tuple[float, str]:
    """Its size in Hz, and its name."""
    if highest_hz >= 2e6:
        return 1e6, "MHz"
    return (1e3, "kHz") if highest_hz >= 2e3 else (1.0, "Hz")


def phase_ticks(degrees: Floats) -> dict[float, str]:
    """A passive admittance needs only half a turn."""
    reach = 90 if abs(degrees).max(initial=0) <= 100 else 180
    return {one: f"{decimal(one)}°" for one in (-reach, 0, reach)}


def decimal(value: float) -> str:
    return f"{value:.10g}".replace("-", "−")


def power_of_ten(value: float) -> str:
    """A tick's label.

    >>> [power_of_ten(value) for value in (1e-5, 2.5e-4, 20, 0)]
    ['10⁻⁵', '2.5×10⁻⁴', '20', '0']
    """
    if not value or 0.1 <= value <= 1000:
        return f"{value:.8g}"
    digits, power = f"{value:.7e}".split("e")
    return f"{float(digits):.8g}×10".removeprefix("1×") + str(int(power)).translate(_RAISED)


def printable(text: object) -> str:
    """One line that fits on a chart."""
    shown = "".join(one if one.isprintable() else " " for one in str(text))
    if len(shown) > _LONGEST_LABEL:
        return f"{shown[: _LONGEST_LABEL // 2]}…{shown[-_LONGEST_LABEL // 2 :]}"
    return shown


def numbers_with_room(shares: Floats, numbers: list[int]) -> list[int]:
    """From the left, the places of the numbers that do not overlap. A 0 is not shown.

    `shares` say where on an axis each one stands, from 0 to 1.
    """
    places, free = [], -np.inf
    for place in np.argsort(shares, kind="stable").tolist():
        half = _DIGIT * len(str(numbers[place])) / 2
        if numbers[place] and shares[place] - half > free:
            places.append(place)
            free = shares[place] + half + 0.35 * _DIGIT
    return places
