"""Choosing a load at the cost of the modal model: for the most power, or the most damping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import RunWarning, collecting, warn
from piezoembed.errors import InputError, suggest
from piezoembed.model import Model, Modes, to_hz
from piezoembed.model.losses import Losses, same_frequency
from piezoembed.progress import stage
from piezoembed.response.circuits import Shunt
from piezoembed.response.kept import modes_of
from piezoembed.response.loads import Load
from piezoembed.response.lossy import LossySum
from piezoembed.response.network import Network, Shunts, checked_shunts
from piezoembed.response.ports import Output, Port, chosen_electrode, names_of
from piezoembed.response.sweep import MAX_VALUES, checked_sweep, real_values
from piezoembed.solve import Backend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target

CIRCUITS = ("resistor", "series", "parallel")
_POINTS = 1000
_VISIBLE = 1e-10
"""The least θ² / (μ C), about k_eff², of a mode that an electrode can damp."""


@dataclass(frozen=True, eq=False)
class LoadSweep:
    """A resistor's mean power and complex voltage, for an input of amplitude 1.

    Attributes
    ----------
    power, voltage : (resistances, frequencies) arrays
    unit : str
        Of the power, such as "W/N^2"; empty unless the model is known to be in SI.
    warnings : tuple of RunWarning
        Reasons to doubt it, those of the model among them.
    """

    resistances: Floats
    hz: Floats
    power: Floats
    voltage: Numbers
    unit: str = ""
    warnings: tuple[RunWarning, ...] = ()

    @property
    def best_resistance(self) -> float:
        """The one that takes the most power, at any of the frequencies."""
        return float(self.resistances[self.power.max(axis=1).argmax()])

    @property
    def best_hz(self) -> float:
        """The frequency at which it does."""
        return float(self.hz[self.power.max(axis=0).argmax()])

    def plot(self, *, ax: Target = None) -> Axes:
        """Draw, against resistance, the most power at any frequency, and that frequency."""
        from piezoembed.charts.curves import plot_power

        power, hz = self.power.max(axis=1), self.hz[self.power.argmax(axis=1)]
        title = f"most power, {self.unit}" if self.unit else "most power"
        return plot_power(self.resistances, power, hz, title, ax)

    def __repr__(self) -> str:
        return (
            f"<LoadSweep: at most {self.power.max():.4g}, in {self.best_resistance:.6g} Ω at "
            f"{self.best_hz:.6g} Hz>"
        )


@dataclass(frozen=True)
class Tuning:
    """The shunt that gives a mode its lowest peak.

    Attributes
    ----------
    hz : float
        The mode's frequency with the electrode grounded.
    peak, unshunted_peak : float
        The mode's largest displacement under a force of its own shape, over the static one. With
        no shunt this is its Q, which is infinite if it has no damping.
    """

    shunt: Shunt
    hz: float
    peak: float
    unshunted_peak: float


def sweep_load(
    model: Model,
    hz: ArrayLike,
    drive: Port,
    electrode: str | None,
    resistances: ArrayLike,
    *,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    modes: Modes | int | None = None,
    backend: Backend = "auto",
) -> LoadSweep:
    """The power that `drive` puts into each of many resistors on an electrode.

    The model is reduced once. If `shunts` has this electrode, its other parts stay and its
    resistance is swept. The remaining arguments are those of `frequency_response`.
    """
    name = chosen_electrode(model, electrode)
    shunts = {name: Shunt(1.0), **checked_shunts(model, shunts)}
    with collecting() as warnings:
        swept_shunt(shunts, name)
        network = Network.of(model, [drive], [Output("power", name), name], shunts, damping)
        sweep = checked_sweep(hz, network)
        ohms = checked_resistances(resistances, len(sweep))
        reduced = network.reduce(float(sweep.max()), modes, backend)
        swept = swept_resistor(network, reduced, sweep, name, ohms)
    return replace(swept, warnings=tuple(warnings))


def swept_shunt(shunts: Shunts, name: str) -> Shunt:
    if not isinstance(shunt := shunts[name], Shunt):
        raise InputError(
            f"a load sweep varies the resistor of a shunt, but {name!r} has a ladder; for a load "
            "beside a cable, give a shunt of R and C in parallel"
        )
    return shunt


def checked_resistances(resistances: ArrayLike, frequencies: int) -> Floats:
    ohms = real_values(resistances, 10_000, "resistances are", "numbers")
    if ohms.size * frequencies > MAX_VALUES:
        raise InputError(f"resistances × frequencies is above {MAX_VALUES:,}; split the sweep")
    for value in ohms.tolist():
        Shunt(value)
    return ohms


def swept_resistor(
    network: Network, reduced: LossySum, hz: Floats, name: str, ohms: Floats
) -> LoadSweep:
    """`sweep_load` for the first input of a network that reads this power and voltage."""
    names = names_of(network.outputs)
    rows = [names.index(f"{quantity} {name}") for quantity in ("power", "voltage")]
    resonances = to_hz(reduced.total.poles[reduced.total.seen() & (reduced.ratios == 0)])
    if ((hz.min() <= resonances) & (resonances <= hz.max())).any():
        warn(
            "losses",
            "a mode in this band has no damping, so its most power has no limit and the best "
            "load depends on the steps of the sweep; give the model its Q, or a damping",
        )
    with stage("load sweep"):
        unloaded, values = network.unloaded(reduced, hz), []
        for value in ohms.tolist():
            loaded = network.with_shunt(
                name, replace(swept_shunt(network.shunts, name), resistance=value)
            )
            values.append(loaded.respond(hz, unloaded, reduced.dielectric)[:, rows, 0])
    power, voltage = np.array(values).transpose(2, 0, 1)
    unit = network.outputs[rows[0]].unit_per(network.inputs[0])
    return LoadSweep(ohms, hz, power.real, voltage, unit)


def best_shunt(
    model: Model,
    mode: int,
    electrode: str | None = None,
    circuit: str = "series",
    *,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    backend: Backend = "auto",
) -> Tuning:
    """The shunt that damps a mode most, found on the whole modal model with its losses.

    Parameters
    ----------
    mode : int
        Its place, from 0, among the modes with this electrode grounded.
    circuit : {"series", "parallel", "resistor"}
        A resistor and an inductor, joined in one of two ways, or a resistor alone.
    shunts : mapping, optional
        Those on other electrodes.
    """
    name = chosen_electrode(model, electrode)
    if not isinstance(circuit, str) or circuit not in CIRCUITS:
        raise InputError(f"unknown circuit {circuit!r}; {suggest(str(circuit), CIRCUITS)}")
    others = {key: one for key, one in checked_shunts(model, shunts).items() if key != name}
    model = model.with_electrodes({name: "grounded"})
    modes, force = _modal_force(model, mode, name, backend)
    hz = float(modes.hz[mode])
    network = Network.of(model, [force, name], [force, Output("charge", name)], others, damping)
    reduced = network.reduce(1.5 * hz, modes, backend)

    # Beside the resonance, H = [[1, θ], [θ, θ²]] / (μ − ω²) + [[0, 0], [0, C]].
    omega = 2 * np.pi * hz
    (own, cross), (_, total) = network.sweep(reduced, np.array([hz * (1 + 1e-5)]))[0]
    farads, loss = (total - cross**2 / own).real, (1 / own).imag / omega**2
    k = abs(cross / own) / (omega * np.sqrt(abs(farads)))
    if k**2 < _VISIBLE:
        raise InputError(
            f"{modes.name(mode)} puts no charge on {name!r}, so no shunt there damps it"
        )
    if farads < 0 and circuit != "resistor":
        raise InputError(
            f"{modes.name(mode)} lies between a stronger mode's resonance and antiresonance, "
            "where the electrode is no capacitor and no inductor tunes it; use a resistor"
        )
    width = 1 + 2 * (k**2 if circuit == "resistor" else k) + 2 * loss
    band = np.geomspace(hz / width, hz * width, _POINTS)
    with stage("tuning"):
        shunt, peak = _lowest_peak(network.sweep(reduced, band), band, circuit, abs(farads), k)
    return Tuning(shunt, hz, peak * omega**2, float(1 / loss) if loss > 1e-8 else np.inf)


@dataclass(frozen=True, eq=False)
class _ModalForce(Load):
    """M x over the interior rows, which drives and reads one mass-normalised mode alone."""

    interior: Floats
    place = "mode"

    def forces(self, model: Model) -> Floats:
        return np.pad(self.interior, (0, model.size - len(self.interior)))


def _modal_force(model: Model, mode: int, name: str, backend: Backend) -> tuple[Modes, Load]:
    """Of a repeated mode, an electrode can damp only the shape that it sees."""
    if not isinstance(mode, Integral) or isinstance(mode, bool) or mode < 0:
        raise InputError(f"a mode is given by its place, such as 0 for the first, not {mode!r}")
    modes = modes_of(model, min(mode + 6, int(model.massive.sum())), backend=backend)
    if modes[mode].rigid[0]:
        raise InputError(f"{modes.name(mode)} is a rigid-body mode, which no shunt damps")
    shapes = modes.shapes[:, same_frequency(modes.hz[[mode]], modes.hz)[0]]
    mix = np.linalg.svd((model.electrode_column(name)[0] @ shapes)[None])[2][0]
    return modes, _ModalForce((model.mass @ (shapes @ mix))[: model.dofs.interior])


def _lowest_peak(
    grounded: Numbers, hz: Floats, circuit: str, farads: float, k: float
) -> tuple[Shunt, float]:
    """A search that starts from the rules for a single undamped mode."""
    omega = 2 * np.pi * np.sqrt(hz[0] * hz[-1])
    ohms = {"resistor": 1.0, "series": 1.2 * k, "parallel": 0.8 / k}[circuit] / (omega * farads)
    henries = 1 / (omega**2 * farads)
    if circuit == "series":
        henries /= 1 + k**2
    own, to_motion, to_charge, total = grounded.reshape(-1, 4).T

    def shunt_of(steps: Floats) -> Shunt:
        inductance = float(henries * np.exp(k * steps[1])) if len(steps) > 1 else None
        return Shunt(float(ohms * np.exp(steps[0])), inductance, parallel=circuit == "parallel")

    def peak_of(steps: Floats) -> float:
        a, b = shunt_of(steps).law(hz)
        return float(np.log(np.abs(own - to_motion * to_charge * b / (a + b * total)).max()))

    size = 1 if circuit == "resistor" else 2
    options = {"initial_simplex": 0.2 * np.eye(size + 1, size), "xatol": 1e-4, "fatol": 1e-7}
    found = minimize(
        peak_of, np.zeros(size), method="Nelder-Mead", bounds=[(-10, 10)] * size, options=options
    )
    return shunt_of(found.x), float(np.exp(found.fun))
