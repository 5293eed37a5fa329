"""The titles and units of fields, for pictures and for tables."""

import math

QUANTITY_TITLES = {
    "displacement": ("displacement", "m"),
    "von_mises": ("von Mises stress", "Pa"),
    "principal_stress": ("principal stress", "Pa"),
    "electric_field": ("electric field", "V/m"),
}
_PREFIXES = ("p", "n", "µ", "m", "", "k", "M", "G")


def prefixed(value: float, unit: str) -> tuple[float, str]:
    """The size and name of the unit in which a value lies between 1 and 1000.

    >>> prefixed(2e-5, "m"), prefixed(0, "Pa")
    ((1e-06, 'µm'), (1.0, 'Pa'))
    """
    thousands = math.floor(math.log10(1.00005 * abs(value)) / 3) if value else 0
    thousands = min(max(thousands, -4), 3)
    return float(f"1e{3 * thousands}"), _PREFIXES[thousands + 4] + unit
