"""Eigenpairs of K x = μ M x."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Bools, Floats, Ints, Numbers, frozen
from piezoembed.charts.markup import hz_text
from piezoembed.charts.tables import listing
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError
from piezoembed.model.tiles import MeshedModel, plot_shapes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target


def to_hz(eigenvalues: ArrayLike) -> Floats:
    """√|μ| / 2π, with a minus sign where μ is real and negative."""
    values = np.asarray(eigenvalues)
    if values.dtype.kind == "f":
        return np.asarray(np.copysign(np.sqrt(np.abs(values)), values + 0.0) / (2 * np.pi))
    sign = np.where((values.imag == 0) & (values.real < 0), -1.0, 1.0)
    return np.asarray(sign * np.sqrt(np.abs(values)) / (2 * np.pi))


def to_eigenvalues(hz: ArrayLike) -> Floats:
    """μ = (2πf)²."""
    return np.asarray((2 * np.pi * np.asarray(hz, dtype=float)) ** 2)


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the spillover bound needs to know of R = K X − M X Ω.

    `gram` is Rᵀ(K + τM)⁻¹R, with a τ for which the reduced pencil is definite. `lowest` is the
    least |μ| of the model's elastic modes.
    """

    gram: Floats
    tau: float
    lowest: float

    def __getitem__(self, chosen: Ints) -> Residuals:
        return replace(self, gram=self.gram[np.ix_(chosen, chosen)])

    def __repr__(self) -> str:
        return f"<Residuals of {len(self.gram)} modes>"


@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenvalues μ = (2πf)² and shapes, one column each. Index it to choose some.

    ``Modes(eigenvalues, shapes)`` takes eigenpairs computed elsewhere, in any scaling. The
    other attributes are set by `solve_modes`, whose real shapes are mass-normalised.

    Attributes
    ----------
    indices : array
        Each mode's place in the model's whole spectrum, from 0; −1 where it is not known.
    rigid : array
        Which modes are rigid-body motions.
    multiplicities : array
        How many of the modes that were found share each eigenvalue.
    errors : array or None
        Backward error of each eigenpair in the diagonally scaled system.
    uncertainties : array or None
        How far the rounding of K's entries may have moved each elastic μ, relative to it.
    complete : bool or None
        True if an inertia count confirmed that none was missed, None if there was no count.
    backend, driver : str
        The factorization and the iteration that found them.
    given : bool
        Whether they were computed elsewhere and only checked here, so that their scaling is free.
    kept : bool
        Whether they follow from the run that made an updated model, and not from a solve of it.
    warnings : tuple of RunWarning
        Reasons to doubt them, such as a count that could not be made.
    """

    eigenvalues: Numbers
    shapes: Numbers
    _: KW_ONLY
    indices: Ints = field(default_factory=lambda: np.zeros(0, int))
    rigid: Bools = field(default_factory=lambda: np.zeros(0, bool))
    multiplicities: Ints = field(default_factory=lambda: np.zeros(0, int))
    errors: Floats | None = None
    uncertainties: Floats | None = None
    complete: bool | None = None
    backend: str = ""
    driver: str = ""
    given: bool = False
    kept: bool = False
    warnings: tuple[RunWarning, ...] = ()
    residuals: Residuals | None = None
    source: str = ""
    """The fingerprint of the model that was solved."""

    def __post_init__(self) -> None:
        eigenvalues = np.atleast_1d(_finite(self.eigenvalues, "eigenvalues"))
        shapes = _finite(self.shapes, "mode shapes")
        if shapes.ndim == 1:
            shapes = shapes[:, None]
        if eigenvalues.ndim != 1 or shapes.ndim != 2 or shapes.shape[1] != len(eigenvalues):
            raise InputError(
                f"{eigenvalues.size} eigenvalues need a column of shapes each, "
                f"but the shapes are {' × '.join(map(str, shapes.shape))}"
            )
        count = len(eigenvalues)
        vars(self).update(
            eigenvalues=eigenvalues,
            shapes=shapes,
            indices=frozen(self.indices if len(self.indices) else np.full(count, -1)),
            rigid=frozen(self.rigid if len(self.rigid) else np.zeros(count, bool)),
            multiplicities=frozen(
                self.multiplicities if len(self.multiplicities) else [1] * count, int
            ),
        )

    @property
    def hz(self) -> Floats:
        """Natural frequencies; exactly 0 for rigid modes."""
        return np.where(self.rigid, 0.0, to_hz(self.eigenvalues))

    def name(self, place: int, digits: int = 8) -> str:
        """A mode's number, from 1, and its frequency, for messages."""
        value = 0.0 if self.rigid[place] else float(to_hz(self.eigenvalues[place]))
        index, hz = self.indices[place], f"{value:.{digits}g} Hz"
        return f"mode {index + 1} ({hz})" if index >= 0 else f"the mode at {hz}"

    def plot(self, model: MeshedModel | None = None, *, ax: Target = None, label: str = "") -> Axes:
        """Draw the spectrum, or with their `model` the shapes. Modes are numbered from 1.

        A spectrum that is drawn into the `ax` of another becomes a further row, named by `label`.
        """
        from piezoembed.charts.spectrum import plot_spectrum

        if not len(self):
            raise InputError("there are no modes to draw")
        if model is not None:
            titles = [self.name(place, digits=6) for place in range(len(self))]
            return plot_shapes(model, self.shapes, titles, ax)
        shown = ~self.rigid | self.rigid.all()
        return plot_spectrum(self.hz[shown], self.indices[shown] + 1, label, ax)

    def _repr_html_(self) -> str:
        columns: dict[str, Any] = {
            "place": range(len(self)),
            "mode": [index + 1 or "?" for index in self.indices],
            "Hz": map(hz_text, self.hz),
        }
        if np.iscomplexobj(self.eigenvalues):
            columns["μ"] = [f"{value:.7g}".replace("j", "i") for value in self.eigenvalues]
        if self.errors is not None:
            columns["backward error"] = [f"{error:.0e}" for error in self.errors]
        if self.uncertainties is not None:
            columns["rounding of μ"] = [f"{one:.0e}" for one in self.uncertainties]
        repeated = [f"one of {count}" if count > 1 else "" for count in self.multiplicities]
        columns[""] = np.where(self.rigid, "rigid", repeated)
        return listing(repr(self)[1:-1], list(columns), list(zip(*columns.values(), strict=True)))

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __getitem__(self, which: Any) -> Modes:
        try:
            chosen = np.atleast_1d(np.arange(len(self))[which])
        except IndexError:
            raise _NoSuchModeError(
                f"{which!r} is not among these {len(self)} modes, which count from 0"
            ) from None
        return replace(
            self,
            eigenvalues=self.eigenvalues[chosen],
            shapes=self.shapes[:, chosen],
            indices=self.indices[chosen],
            rigid=self.rigid[chosen],
            multiplicities=self.multiplicities[chosen],
            errors=None if self.errors is None else self.errors[chosen],
            uncertainties=None if self.uncertainties is None else self.uncertainties[chosen],
            residuals=None if self.residuals is None else self.residuals[chosen],
        )

    def __repr__(self) -> str:
        span = f" from {self.hz.min():.6g} to {self.hz.max():.6g} Hz" if len(self) else ""
        solver = f", by {self.driver} on {self.backend}" if self.backend else ""
        return f"<{len(self)} modes{span}{solver}{', complete' if self.complete else ''}>"


class _NoSuchModeError(InputError, IndexError):
    """Also an IndexError, which is how iteration over modes ends."""


def _finite(values: Any, what: str) -> Numbers:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"the {what} must be finite numbers")
    is_complex = np.iscomplexobj(array) and array.imag.any()
    return frozen(array, complex) if is_complex else frozen(array.real, float)
