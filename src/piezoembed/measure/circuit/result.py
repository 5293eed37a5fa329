"""An equivalent circuit: a clamped capacitance, and one motional branch for each mode."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from math import isfinite, radians
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError
from piezoembed.measure.circuit.terms import CLAMPED, PHASE, Terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target

BRANCH_VALUES = (
    *("resonance_hz", "antiresonance_hz", "q", "k_eff", "coupling_loss"),
    *("ohms", "henries", "farads"),
)
CIRCUIT_VALUES = (
    *("clamped_farads", "static_farads", "dielectric_loss"),
    *("series_ohms", "phase_offset_deg"),
)


class Admittances(Protocol):
    """Admittances in siemens, and their frequencies. Real ones are the conductance alone."""

    @property
    def hz(self) -> Floats: ...
    @property
    def admittance(self) -> Numbers: ...


class Capacitance(NamedTuple):
    """The capacitance of the lossless circuit at one frequency."""

    hz: float
    farads: float


@dataclass(frozen=True)
class Branch:
    """A mode as a resistor, an inductor and a capacitor in series.

    Attributes
    ----------
    resonance_hz, antiresonance_hz : float
        The branch's pole, and the next zero of the whole circuit, both without losses.
    farads : float
        The motional capacitance θ² / μ.
    coupling_loss : float
        The loss factor η of θ². It is 0 unless the sweep shows one.
    errors : mapping
        The standard error of each value by its name, as in `errors["q"]`. Empty if not fitted.
    """

    resonance_hz: float
    antiresonance_hz: float
    q: float
    farads: float
    coupling_loss: float = 0.0
    errors: Mapping[str, float] = field(default_factory=dict, repr=False, hash=False)

    @property
    def k_eff(self) -> float:
        """The effective coupling factor, √(1 − (resonance / antiresonance)²)."""
        return float(np.sqrt(1 - (self.resonance_hz / self.antiresonance_hz) ** 2))

    @property
    def henries(self) -> float:
        return 1 / ((2 * np.pi * self.resonance_hz) ** 2 * self.farads)

    @property
    def ohms(self) -> float:
        return 1 / (2 * np.pi * self.resonance_hz * self.farads * self.q)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. What is not known is None, and so is an infinite Q."""
        values = {name: _plain(getattr(self, name)) for name in BRANCH_VALUES}
        return values | {"errors": dict(self.errors)}


@dataclass(frozen=True, repr=False)
class Circuit:
    """The equivalent circuit of one electrode, from `fit_circuit` or `Circuit.from_modes`.

    With r = f / resonance_hz and the time dependence exp(iωt), the part has the admittance

        Y = iω [C₀ (1 − i tan δ) + Σ C (1 − iη) / (1 − r² + i r / Q)]

    Attributes
    ----------
    branches : tuple of Branch
        The modes, by ascending resonance.
    clamped_farads, dielectric_loss : float
        C₀ and tan δ, at the strongest mode if they vary along the sweep. C₀ includes the static
        capacitance of the modes above the sweep.
    background : tuple of Branch
        Stand-ins for modes outside the sweep and for relaxations. They shape the curve, and their
        own values mean little.
    background_farads : complex
        The part of C₀ (1 − i tan δ) that the background holds.
    series_ohms : float
        The resistance of the leads, if the sweep shows one.
    capacitance : Capacitance or None
        At the measured frequency that depends least on the resonances.
    errors : mapping
        The standard error of each value by its name; `errors["capacitance"]` is in farads.
    band_hz : (float, float) or None
        The ends of the sweep.
    misfit_db, noise_db : float or None
        The rms difference of |Y| between the fit and the sweep, and what noise alone would give.
    outliers_hz : tuple of float
        The points that were left out.
    fixture_farads, phase_offset_deg, phase_reversed
        What was taken off the sweep: a parallel capacitance, an error of the admittance's phase,
        and a wrong sign of the phase.
    loss_farads : float or None
        C₀ tan δ, if only the conductance was measured. C₀, tan δ and the antiresonances are then
        NaN, and `admittance` is real.
    warnings : tuple of RunWarning
        What is doubtful about the fit; `notices` has their messages.
    """

    branches: tuple[Branch, ...]
    clamped_farads: float
    dielectric_loss: float = 0.0
    background: tuple[Branch, ...] = ()
    background_farads: complex = 0j
    series_ohms: float = 0.0
    capacitance: Capacitance | None = None
    errors: Mapping[str, float] = field(default_factory=dict, hash=False)
    band_hz: tuple[float, float] | None = None
    misfit_db: float | None = None
    noise_db: float | None = None
    outliers_hz: tuple[float, ...] = ()
    fixture_farads: float = 0.0
    phase_offset_deg: float = 0.0
    phase_reversed: bool = False
    loss_farads: float | None = None
    warnings: tuple[RunWarning, ...] = ()

    @classmethod
    def from_modes(
        cls,
        clamped_farads: float,
        eigenvalues: ArrayLike,
        couplings: ArrayLike,
        *,
        q: ArrayLike = np.inf,
        coupling_loss: ArrayLike = 0.0,
        dielectric_loss: float = 0.0,
    ) -> Self:
        """The circuit of a model's short-circuit modes.

        Parameters
        ----------
        clamped_farads : float
            The static capacitance, less θ² / μ of each mode given.
        eigenvalues, couplings : arrays
            μ = ω² and θ of mass-normalized modes, in SI units. Rigid modes, and modes that the
            electrode does not see, get no branch.
        q, coupling_loss : float or array
            For all modes, or for each.

        >>> circuit = Circuit.from_modes(1e-9, [4e10], [10**0.5], q=200)
        >>> round(circuit.branches[0].k_eff ** 2, 6)
        0.2
        """
        given = [np.atleast_1d(one) for one in (eigenvalues, couplings, q, coupling_loss)]
        if any(np.iscomplexobj(one) or one.shape not in {(1,), given[0].shape} for one in given):
            raise InputError(
                "give one real eigenvalue, coupling, q and coupling_loss for each mode"
            )
        mu, theta, quality, eta = np.array(np.broadcast_arrays(*given), float)
        if not (0 < clamped_farads < np.inf and 0 <= dielectric_loss < np.inf):
            raise InputError("clamped_farads must be positive, and dielectric_loss not negative")
        if not (np.isfinite([mu, theta, eta]).all() and (quality > 0).all()):
            raise InputError("the modes' values must be finite, and each q positive")
        rigid = mu <= 1e-14 * mu.max(initial=0)
        seen = np.flatnonzero(~rigid & (theta**2 > 1e-14 * clamped_farads * mu))
        seen = seen[np.argsort(mu[seen], kind="stable")]
        hz, farads = np.sqrt(mu[seen]) / (2 * np.pi), theta[seen] ** 2 / mu[seen]
        zeros = Terms.fixed(
            clamped_farads, 0, 0, np.c_[hz, farads, 0 * hz, 0 * hz]
        ).antiresonances()
        zeros[:-1] = np.minimum(zeros[:-1], hz[1:])  # of repeated modes, the last takes the zero
        rows = np.column_stack([hz, zeros, quality[seen], farads, eta[seen]]).tolist()
        return cls(tuple(Branch(*row) for row in rows), clamped_farads, dielectric_loss)

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(warning.message for warning in self.warnings)

    @property
    def conductance_only(self) -> bool:
        """Whether it was fitted to the conductance alone, which does not show C₀."""
        return self.loss_farads is not None

    @property
    def parallel_farads(self) -> complex:
        """The lossy capacitor beside all branches, those of the background too."""
        if self.loss_farads is not None:
            return complex(np.nan, -self.loss_farads)
        return self.clamped_farads * (1 - 1j * self.dielectric_loss) - self.background_farads

    @property
    def static_farads(self) -> float:
        """The capacitance at 0 Hz, without what modes below the sweep add."""
        return self.clamped_farads + sum(branch.farads for branch in self.branches)

    def k_alone(self, branch: Branch) -> float:
        """The k_eff that a branch would have with no others to take its antiresonance."""
        return float(np.sqrt(branch.farads / (max(self.clamped_farads, 0) + branch.farads)))

    def admittance(self, hz: ArrayLike, *, as_measured: bool = False) -> Numbers:
        """The admittance in siemens, with the leads' resistance.

        `as_measured` puts back the fixture and the error of phase, to lie on the sweep as read.
        """
        hz, terms = np.asarray(hz, float), self._as_terms()
        if self.conductance_only:
            terms.values[0, CLAMPED] = 0.0
            return np.asarray(-2 * np.pi * hz * terms.at(hz.ravel()).imag.reshape(hz.shape))
        if as_measured:
            terms.values[0, [CLAMPED, PHASE]] += self.fixture_farads, radians(self.phase_offset_deg)
        values: Numbers = 2j * np.pi * hz * terms.at(hz.ravel()).reshape(hz.shape)
        return values.conj() if as_measured and self.phase_reversed else values

    def without(self, branches: Collection[Branch]) -> Self:
        """With the antiresonances and the capacitance that the other branches have alone."""
        rest = replace(self, branches=tuple(one for one in self.branches if one not in branches))
        if self.conductance_only:
            return rest
        zeros = zip(rest.branches, rest._as_terms().antiresonances().tolist(), strict=False)
        kept = tuple(replace(branch, antiresonance_hz=zero) for branch, zero in zeros)
        if at := self.capacitance:
            at = at._replace(farads=float(rest.lossless_farads(np.array([at.hz]))[0]))
        return replace(rest, branches=kept, capacitance=at)

    def lossless_farads(self, hz: Floats) -> Floats:
        """The capacitance at these frequencies, without the losses and the leads."""
        return np.asarray(self._as_terms().lossless().at(hz).real)

    def plot(
        self, curve: Admittances | None = None, *, ax: Target = None, log: bool | None = None
    ) -> Axes:
        """Draw the admittance with a dot at each resonance, over the `curve` that was fitted."""
        from piezoembed.charts.curves import Trace, plot_panels
        from piezoembed.charts.style import resolving

        traces, band = [], self.band_hz
        if curve is not None:
            order = np.argsort(curve.hz)
            swept, measured = (np.asarray(one)[order] for one in (curve.hz, curve.admittance))
            traces.append(Trace("measured", swept, measured, "measured"))
            band = band or (swept[0], np.nanmax(swept))
        if band is None and not self.branches:
            raise InputError("this circuit has no branch and no band, so give a curve to draw")
        peaks = np.array([branch.resonance_hz for branch in self.branches])
        dips = np.array([branch.antiresonance_hz for branch in self.branches])
        hz = resolving(band or (0.8 * peaks[0], 1.2 * dips[-1]), np.r_[peaks, dips])
        values = self.admittance(hz, as_measured=curve is not None)
        misfit = "" if self.misfit_db is None else f", misfit {self.misfit_db:.2g} dB"
        marked = np.flatnonzero(np.isin(hz, peaks)).tolist()
        traces.append(Trace(f"circuit{misfit}", hz, values, marked=marked))
        return plot_panels({"G, S" if self.conductance_only else "|Y|, S": traces}, ax, log)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        plain = (*CIRCUIT_VALUES, "fixture_farads", "phase_reversed", "misfit_db", "noise_db")
        return {
            "branches": [
                one.to_dict() | {"k_alone": _plain(self.k_alone(one))} for one in self.branches
            ],
            **{name: _plain(getattr(self, name)) for name in plain},
            "capacitance": self.capacitance and self.capacitance._asdict(),
            "errors": dict(self.errors),
            "background": [
                {name: getattr(branch, name) for name in ("ohms", "henries", "farads")}
                for branch in self.background
            ],
            "band_hz": self.band_hz and list(self.band_hz),
            "outliers_hz": list(self.outliers_hz),
            "warnings": [warning.to_dict() for warning in self.warnings],
        }

    def _as_terms(self) -> Terms:
        rows = [
            (branch.resonance_hz, branch.farads, 1 / branch.q, branch.coupling_loss)
            for branch in self.branches + self.background
        ]
        parallel = self.parallel_farads
        return Terms.fixed(parallel.real, -parallel.imag, 2 * np.pi * self.series_ohms, rows)

    def __repr__(self) -> str:
        hz = [f"{branch.resonance_hz:.6g}" for branch in self.branches]
        shown = ", ".join(hz if len(hz) < 5 else [*hz[:2], "…", hz[-1]])
        parts = ["1 branch" if len(hz) == 1 else f"{len(hz)} branches"]
        if hz:
            parts[0] += f" at {shown} Hz"
        if not self.conductance_only:
            parts.append(f"clamped {self.clamped_farads:.4g} F")
        if self.misfit_db is not None:
            parts.append(f"misfit {self.misfit_db:.2g} dB")
        return f"<Circuit: {', '.join(parts)}>"


def _plain(value: float | None) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if value is not None and isfinite(value) else None
