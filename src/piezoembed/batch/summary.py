"""What became of each case or job, and summary.csv.

The file holds no times and no digits of rounding noise, so a rerun repeats it.
"""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from piezoembed.charts.markup import tag
from piezoembed.doubts import RunWarning
from piezoembed.errors import PiezoEmbedError
from piezoembed.fit.result import Fit
from piezoembed.io.atomic import replacing
from piezoembed.io.saved import unpack_warnings
from piezoembed.io.spreadsheet import FormattedNumber, write_table
from piezoembed.measure import Sweep
from piezoembed.updating import Pairing

FILE_NAME, REPORT_NAME = "summary.csv", "report.html"

_FIGURES = ("spillover_bound", "mass_change", "stiffness_change")
_SAME_PEAK = 0.005
_KINDS = (
    *("hz", "antiresonance_hz", "k_eff", "q", "ohms", "mac"),
    *("capacitance_farads", "tan_delta", "lead_ohms", "misfit_db"),
)


@dataclass(frozen=True)
class Outcome:
    """One row of summary.csv.

    Attributes
    ----------
    status : str
        "done" or "failed"; "pending" only in the summary of a batch that has not ended.
    reason : str
        Why it failed.
    skipped : bool
        Whether an earlier batch had finished it.
    warnings : tuple of RunWarning
        What is hard to believe about a result that is done.
    figures : mapping
        What the certificate lacks of `quantities`: losses, MACs, misfits and fitted factors.
    verdict : str
        With limits, "pass" or "fail". Without, "pass" or "outlier", or empty if it was not judged.
        One that has no result is always "fail".
    deviations : float or None
        How far its most unusual quantity is from the other units', in standard deviations.
    quantities : mapping
        Its numbers, by the names of the summary's columns.
    """

    name: str
    status: Literal["done", "failed", "pending"]
    reason: str = ""
    skipped: bool = False
    _certificate: str = field(default="null", repr=False)  # as text it takes far less memory
    warnings: tuple[RunWarning, ...] = ()
    figures: Mapping[str, float | None] = field(default_factory=dict, hash=False, repr=False)
    verdict: str = ""
    deviations: float | None = None
    caveat: str = field(default="", repr=False)
    quantities: Mapping[str, float] = field(default_factory=dict, hash=False, repr=False)

    @classmethod
    def of_record(cls, name: str, record: Mapping[str, Any], skipped: bool) -> Outcome:
        """From what a batch stores."""
        if "reason" in record:
            return cls(name, "failed", record["reason"])
        certificate, figures = record["certificate"], record.get("figures", {})
        known = {name: value for name, value in figures.items() if value is not None}
        return cls(
            name,
            "done",
            skipped=skipped,
            _certificate=json.dumps(certificate),
            warnings=unpack_warnings(record) if "warnings" in record else (),
            figures=figures,
            caveat=certificate.get("caveat", ""),
            quantities=known | _quantities(certificate),
        )

    @property
    def is_flagged(self) -> bool:
        """Whether it is an outlier, or beyond a limit."""
        return any(one.kind in ("outlier", "limit") for one in self.warnings)

    @property
    def certificate(self) -> dict[str, Any] | None:
        """As `Certificate.to_dict` gives it; None unless the status is "done".

        A case with parameters is certified when it is loaded. Until then this has its targets, its
        capacitances and its factors only.
        """
        certificate: dict[str, Any] | None = json.loads(self._certificate)
        return certificate


@dataclass(frozen=True)
class Batch:
    """The outcomes of a batch, in the order of its table or its jobs. A notebook shows its report.

    Attributes
    ----------
    warnings : tuple of RunWarning
        Those that its units share, which no outcome repeats, and those about the whole line.
    judged : str
        What its units were judged against, or why they were not.
    """

    folder: Path
    outcomes: tuple[Outcome, ...]
    warnings: tuple[RunWarning, ...] = ()
    judged: str = ""
    _page: str = field(default="", compare=False)

    @property
    def report(self) -> Path:
        return report_path(self.folder)

    @property
    def done(self) -> tuple[Outcome, ...]:
        """Those with a certified result, the skipped ones included."""
        return tuple(one for one in self.outcomes if one.status == "done")

    @property
    def failed(self) -> tuple[Outcome, ...]:
        return tuple(one for one in self.outcomes if one.status == "failed")

    @property
    def warned(self) -> tuple[Outcome, ...]:
        """Those that are done, but have warnings of their own."""
        return tuple(one for one in self.outcomes if one.warnings)

    @property
    def flagged(self) -> tuple[Outcome, ...]:
        """The outliers, and those beyond a limit."""
        return tuple(one for one in self.outcomes if one.is_flagged)

    def to_dict(self) -> dict[str, Any]:
        return {
            "done": len(self.done),
            "failed": len(self.failed),
            "skipped": sum(one.skipped for one in self.outcomes),
            "failures": [{"name": one.name, "reason": one.reason} for one in self.failed],
            "warned": len(self.warned),
            "warnings": [
                {"name": one.name, **warning.to_dict()}
                for one in self.warned
                for warning in one.warnings
            ],
            "shared_warnings": [warning.to_dict() for warning in self.warnings],
            "judged": self.judged,
            "passed": sum(one.verdict == "pass" for one in self.outcomes),
            "flagged": [one.name for one in self.flagged],
        }

    def _repr_html_(self) -> str:
        """In a frame, so that its style stays out of the notebook's."""
        look = "width: 100%; height: 720px; border: 0"
        return tag("iframe", srcdoc=self._page, sandbox="", style=look, title=repr(self))

    def __repr__(self) -> str:
        warned = f" ({len(self.warned):,} with warnings)" if self.warned else ""
        counts = f"{len(self.done):,} done{warned}, {len(self.failed):,} failed"
        return f"<Batch in {self.folder}: {counts}>"


def report_path(folder: Path) -> Path:
    """Beside a run's results, it leaves that run's report alone."""
    return folder / ("batch-report.html" if (folder / "summary.json").exists() else REPORT_NAME)


class Summary:
    """The outcomes so far, which start out pending."""

    def __init__(
        self, folder: Path, kind: str, names: Sequence[str], columns: Sequence[str] | None
    ) -> None:
        """`columns` are the certificates' figures to show; None for all there are."""
        self.outcomes = [Outcome(name, "pending") for name in names]
        self._path, self._kind, self._columns = folder / FILE_NAME, kind, columns
        self._next_refresh = 0.0

    def refresh(self) -> None:
        """Write it, unless that would take more than a small part of the batch's time."""
        if (start := time.monotonic()) >= self._next_refresh:
            self.write()
            self._next_refresh = start + 20 * (time.monotonic() - start)

    def columns(self) -> list[str]:
        """The quantities that any outcome has: those of each mode, and then the others."""
        names = dict.fromkeys(self._columns or ())
        for outcome in self.outcomes:
            for name in outcome.quantities:
                is_measured = name in outcome.figures or "_k_eff" in name
                if is_measured or (self._columns is None and "@" not in name):
                    names[name] = None
        return sorted((name for name in names if name not in _FIGURES), key=_rank)

    def write(self) -> None:
        numbers = [*_FIGURES, *self.columns()]
        last = ["reason", "warnings", "caveat", "verdict", "deviations"]
        with replacing(self._path) as scratch:
            rows = (_row(outcome, numbers) for outcome in self.outcomes)
            write_table(scratch, [self._kind, "status", *numbers, *last], rows)

    @contextmanager
    def written_around(self) -> Iterator[None]:
        """Write it before and after some work, however that ends."""
        report_path(self._path.parent).unlink(missing_ok=True)  # it is an earlier batch's
        self.write()
        try:
            yield
        except BaseException:
            with suppress(PiezoEmbedError):  # the first error is the one to report
                self.write()
            raise
        self.write()


def figures_of(
    pairing: Pairing, sweep: Sweep | None, misfit_db: float | None, fit: Fit | None
) -> dict[str, float | None]:
    """`Outcome.figures` of an update."""
    figures: dict[str, float | None] = {}
    branches = sweep.circuit.branches if sweep else ()
    numbers = (pairing.numbers[pairing.places] + 1).tolist()
    for number, one, mac in zip(
        numbers, pairing.measurements.modes, pairing.mac_before, strict=True
    ):
        own = {"q": one.q, "mac": float(mac)}
        # The sweep's own values, since a fit of the whole curve may give its modes others.
        near = [x for x in branches if abs(x.resonance_hz / one.hz - 1) < _SAME_PEAK]
        if branch := min(near, key=lambda x: abs(x.resonance_hz - one.hz), default=None):
            own |= {"q": branch.q, "ohms": branch.ohms}
        figures |= {f"mode_{number or None}_{name}": value for name, value in own.items()}
    losses = {x.electrode: x.tan_delta for x in pairing.measurements.capacitances if x.tan_delta}
    figures |= {f"tan_delta@{x}" if len(losses) > 1 else "tan_delta": y for x, y in losses.items()}
    if sweep:
        circuit = sweep.circuit
        figures["tan_delta"], figures["lead_ohms"] = circuit.dielectric_loss, circuit.series_ohms
        figures["capacitance_farads"] = sweep.fraction * circuit.static_farads
        figures["misfit_db"] = misfit_db
    for factor in fit.factors if fit else ():
        name = str(factor).replace("@", " ")
        figures |= {f"factor {name}": factor.factor, f"error {name}": factor.standard_error}
    figures["misfit_after_fit"] = fit.misfit_after if fit else None
    return {name: x for name, x in figures.items() if x is not None and math.isfinite(x)}


def _row(outcome: Outcome, numbers: Sequence[str]) -> list[str]:
    values = outcome.quantities
    return [
        outcome.name,
        outcome.status,
        *(FormattedNumber(_text(x, values[x]) if x in values else "") for x in numbers),
        " ".join(outcome.reason.split()),
        " | ".join(f"{x.kind}: {x.message}" for x in outcome.warnings),
        outcome.caveat,
        outcome.verdict,
        FormattedNumber("" if outcome.deviations is None else f"{outcome.deviations:.1f}"),
    ]


def _text(name: str, value: float) -> str:
    if name == "spillover_bound":
        return f"1e{math.ceil(math.log10(max(value, 1e-16)))}"
    if name in _FIGURES:
        return f"{value:.3e}"
    if name.startswith("factor "):  # a sweep can fix a factor to five digits
        return f"{value:.7g}"
    if name.startswith("capacitance") or "_k_eff" in name:
        return f"{value:.6g}"
    return f"{value:.8g}" if name.startswith("mode_") and "_hz" in name else f"{value:.4g}"


def _quantities(certificate: dict[str, Any]) -> dict[str, float]:
    """Without the digits of rounding, so that a value that was typed at its limit passes."""
    values = {name: certificate[name] for name in _FIGURES if certificate.get(name) is not None}
    for target in certificate["targets"]:
        mode, hz = f"mode_{target['mode']}", target["target_hz"]
        values[f"{mode}_hz"] = hz
        antiresonances = target.get("antiresonances", [])  # version 1 has no such list
        measured = [one for one in antiresonances if one["target_hz"]]
        for one in antiresonances:
            values.setdefault(f"{mode}_antiresonance_hz", one["target_hz"] or one["after_hz"])
            values[f"{mode}_antiresonance_hz@{one['electrode']}"] = (
                one["target_hz"] or one["after_hz"]
            )
        for one in measured:
            at = f"@{one['electrode']}" if len(measured) > 1 else ""
            values[f"{mode}_k_eff{at}"] = math.sqrt(1 - (hz / one["target_hz"]) ** 2)
    for name, sides in certificate["capacitance"].items():
        values[f"capacitance_farads@{name}"] = sides["after"]
        if sides.get("target"):
            values.setdefault("capacitance_farads", sides["after"])
    return {name: float(f"{value:.9g}") for name, value in values.items()}


def _rank(column: str) -> tuple[float, int]:
    number, _, kind = column.removeprefix("mode_").partition("_")
    if not column.startswith("mode_"):
        number, kind = "", column
    kind = kind.partition("@")[0]
    place = _KINDS.index(kind) if kind in _KINDS else len(_KINDS) + (kind == "misfit_after_fit")
    return int(number) if number.isdigit() else math.inf, place
