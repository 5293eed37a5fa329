"""``[limits]``: the user's own bounds on the columns of a batch's summary."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import ConfigDict, model_validator

from piezoembed.errors import InputError
from piezoembed.job.section import JobTable, checked, key


def _bounds(value: Any, name: str) -> tuple[float, float]:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if not is_pair or not all(type(one) in (int, float) for one in value):
        raise InputError(
            f"{name:.60} must be [lowest, highest], such as [39.8e3, 40.2e3] or [500, inf], "
            f"not {value!r:.60}"
        )
    low, high = value
    if not low < high:
        raise InputError(f"{name:.60}: give the lowest value first, and a higher one after it")
    return low, high


Bounds = Annotated[tuple[float, float], checked(_bounds)]


class LimitsTable(JobTable):
    """For a batch: the `[lowest, highest]` value with which a unit passes. Any column of numbers
    in summary.csv can be a key, such as `mode_3_hz`, `mode_3_k_eff`, `mode_3_q` or `mode_3_ohms`.
    `inf` and `-inf` leave a side open.
    """

    model_config = ConfigDict(extra="allow")

    capacitance_farads: Bounds | None = key("bounds on the static capacitance")
    tan_delta: Bounds | None = key("bounds on the dielectric loss")
    lead_ohms: Bounds | None = key("bounds on the resistance in series that a sweep shows")
    misfit_db: Bounds | None = key("bounds on the updated model's misfit to a sweep")

    @classmethod
    def _check_keys(cls, written: Collection[str]) -> None:
        """Only a batch knows which columns it has."""

    @model_validator(mode="after")
    def _check(self) -> "LimitsTable":
        self.bounds()
        return self

    def bounds(self) -> dict[str, tuple[float, float]]:
        """By the name of the column."""
        return {name: _bounds(value, name) for name, value in self.given().items()}
