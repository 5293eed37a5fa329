"""Frequency responses over a sweep, by modal superposition or by exact solves."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import RunWarning, collecting
from piezoembed.errors import InputError
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues
from piezoembed.model.losses import Losses
from piezoembed.progress import stage
from piezoembed.response.circuits import Ladder
from piezoembed.response.modal import damping_ratios
from piezoembed.response.network import Inputs, Network, Outputs, Shunts
from piezoembed.response.ports import Output, Ports, Signal, check_model, chosen_electrode, names_of
from piezoembed.solve import Backend, ModalSolver

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target

MAX_POINTS, MAX_VALUES = 1_000_000, 50_000_000
_PLAIN = {
    "source": "voltage",
    "potential": "voltage",
    "source-charge": "charge",
    "source-current": "current",
}
"""Quantities that share the axis of another."""


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """Complex amplitudes for a time dependence exp(iωt), in the model's units.

    Attributes
    ----------
    values : (frequencies, outputs, inputs) array
    inputs, outputs : tuple of str
        Names such as "voltage top" or "displacement 12:z".
    units : mapping
        By those names; empty strings unless the model is known to be in SI.
    warnings : tuple of RunWarning
        Reasons to doubt it, those of the model among them.
    ladders : tuple of str
        The electrodes that have a `Ladder`.
    """

    hz: Floats
    values: Numbers
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[RunWarning, ...] = ()
    ladders: tuple[str, ...] = ()

    @classmethod
    def of(cls, ports: Ports | Network, hz: Floats, values: Numbers) -> FrequencyResponse:
        units = {one.name: one.unit for one in ports.inputs + ports.outputs}
        circuits = ports.shunts if isinstance(ports, Network) else {}
        ladders = tuple(name for name, one in circuits.items() if isinstance(one, Ladder))
        return cls(hz, values, names_of(ports.inputs), names_of(ports.outputs), units, (), ladders)

    def admittance(self, electrode: str) -> Numbers:
        """Current over voltage at an electrode that is both an input and an output.

        With a shunt or a ladder on it, this is what the source sees. The charge, or with a ladder
        the "source-charge", must then be an output.
        """
        charge, voltage = self._charge(electrode), f"voltage {electrode}"
        drive = f"source {electrode}" if f"source {electrode}" in self.inputs else voltage
        if drive in self.inputs and charge in self.outputs:
            capacitance = self.values[:, self.outputs.index(charge), self.inputs.index(drive)]
        elif charge in self.inputs and voltage in self.outputs:
            capacitance = 1 / self.values[:, self.outputs.index(voltage), self.inputs.index(charge)]
        else:
            hint = (
                f", as Output('source-charge', {electrode!r})" if electrode in self.ladders else ""
            )
            raise InputError(f"electrode {electrode!r} must be both an input and an output{hint}")
        return np.asarray(2j * np.pi * self.hz * capacitance)

    def _charge(self, electrode: str) -> str:
        return f"{'source-charge' if electrode in self.ladders else 'charge'} {electrode}"

    def impedance(self, electrode: str) -> Numbers:
        """Voltage over current; infinite at 0 Hz."""
        return _reciprocal(self.admittance(electrode))

    def plot(self, *, ax: Target = None, label: str = "", log: bool | None = None) -> Axes:
        """Draw magnitudes and phases, with an axis for each quantity, such as m/V or A/V.

        `label` goes before each curve's name. `log` is for the frequency axis, which by default
        is logarithmic for a wide sweep. If `ax` are too few, motions and the like share them.
        """
        from piezoembed.charts.curves import Trace, plot_panels

        panels: dict[str, list[Trace]] = {}
        for row, column in np.ndindex(self.values.shape[1:]):
            panel, title, values = self._curve(row, column)
            trace = Trace(f"{label}: {title}" if label else title, self.hz, values)
            panels.setdefault(panel, []).append(trace)
        order = sorted(panels, key=lambda name: (not name.startswith("|Y|"), "power" in name))
        shared: dict[str, list[Trace]] = {}
        for name in order:
            own = name if name.startswith(("|Y|", "mean power")) else "magnitude"
            shared.setdefault(own, []).extend(panels[name])
        return plot_panels({name: panels[name] for name in order}, ax, log, shared)

    def _curve(self, row: int, column: int) -> tuple[str, str, Numbers]:
        """Its panel, its name and its values. An electrode's own response is an admittance."""
        output = Signal.named(self.outputs[row], self.units)
        drive, values = Signal.named(self.inputs[column], self.units), self.values[:, row, column]
        own = f"voltage {drive.place}" if drive.quantity == "charge" else self._charge(drive.place)
        if drive.is_electrical and output.name == own:
            title = f"admittance {drive.place} (S)" if drive.unit else f"admittance {drive.place}"
            return "|Y|, S" if drive.unit else "|Y|", title, self.admittance(drive.place)
        quantity, per = (_PLAIN.get(one.quantity, one.quantity) for one in (output, drive))
        quantity, unit = quantity.removeprefix("absolute "), output.unit_per(drive)
        if quantity == "power":
            quantity, per, values = "mean power", f"{per} squared", values.real
        panel = f"{quantity}, {unit.replace('^2', '²').replace('^3', '³')}"
        return panel if unit else f"{quantity} / {per}", output.title_per(drive), values

    def __repr__(self) -> str:
        return (
            f"<FrequencyResponse: {len(self.outputs)} × {len(self.inputs)} at {len(self.hz):,} "
            f"frequencies from {self.hz.min():.6g} to {self.hz.max():.6g} Hz>"
        )


def frequency_response(
    model: Model,
    hz: ArrayLike,
    inputs: Inputs,
    outputs: Outputs,
    *,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> FrequencyResponse:
    """Each output per unit of each input, over a sweep.

    Parameters
    ----------
    inputs, outputs : a port, or a list of them
        A `Sensor` or a `Face` is a force as an input and a displacement as an output. A grounded
        electrode takes a voltage and gives its charge; a floating one takes a charge and gives its
        voltage. `Pressure` and `BaseAcceleration` are further inputs, and an `Output` reads
        another quantity, such as a velocity or a power.
    shunts : mapping, optional
        A `Shunt` by electrode. Such an electrode gives its voltage, and as an input is a voltage
        source in series with its shunt. A `Ladder` in its place lies between source and electrode.
    damping : float, sequence or Losses, optional
        The damping ratio ζ = 1 / 2Q of all modes, or of each; the last holds for the rest. It
        takes the place of all the losses that the model keeps, which are the default.
    modes : Modes or int, optional
        This model's modes, or how many to find. By default, all up to the highest frequency.
    exact : bool
        Factor and solve the undamped model at every frequency. It is slow, and uses no modes.
        A model with losses needs ``damping=0`` with it.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from piezoembed import Sensor
    >>> spring, tip = Model(sp.eye_array(1), 4 * sp.eye_array(1)), Sensor(1, "scalar")
    >>> frequency_response(spring, [0.0], tip, tip).values.real.round(12)
    array([[[0.25]]])
    """
    if exact:
        damping = exact_damping(model, damping, modes)
    with collecting() as warnings:
        network = Network.of(model, inputs, outputs, shunts, damping)
        sweep = checked_sweep(hz, network)
        if exact:
            values = exact_values(network, sweep, backend)
        else:
            reduced = network.reduce(float(sweep.max()), modes, backend)
            with stage("sweep"):
                values = network.sweep(reduced, sweep)
    return replace(FrequencyResponse.of(network, sweep, values), warnings=tuple(warnings))


def admittance(
    model: Model,
    hz: ArrayLike,
    electrode: str | None = None,
    *,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> Numbers:
    """The complex admittance between an electrode and ground, at each frequency.

    `electrode` can be left out for a device with two. The others stay grounded, floating or
    shunted. A shunt on this one is in series with the source. The remaining arguments
    are those of `frequency_response`.
    """
    name = chosen_electrode(model, electrode)
    read = admittance_output(name, shunts if isinstance(shunts, Mapping) else {})
    return frequency_response(
        model,
        hz,
        name,
        read,
        shunts=shunts,
        damping=damping,
        modes=modes,
        exact=exact,
        backend=backend,
    ).admittance(name)


def admittance_output(name: str, shunts: Shunts) -> str | Output:
    """What must be read to know the admittance that the source of an electrode sees."""
    if name not in shunts:
        return name
    return Output("source-charge" if isinstance(shunts[name], Ladder) else "charge", name)


def impedance(
    model: Model,
    hz: ArrayLike,
    electrode: str | None = None,
    *,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> Numbers:
    """The inverse of `admittance`."""
    return _reciprocal(
        admittance(
            model,
            hz,
            electrode,
            shunts=shunts,
            damping=damping,
            modes=modes,
            exact=exact,
            backend=backend,
        )
    )


def capacitance(
    model: Model,
    electrode: str | None = None,
    *,
    hz: float = 0.0,
    modes: Modes | int | None = None,
    backend: Backend = "auto",
) -> float:
    """The static capacitance between an electrode and ground, with the others as they are.

    With `hz`, it is the parallel capacitance that an LCR meter shows at that frequency.
    """
    name = chosen_electrode(model, electrode)
    if not isinstance(hz, Real | np.ndarray) or np.ndim(hz):
        raise InputError("a capacitance is at one frequency; `admittance` takes a sweep")
    value = frequency_response(
        model, hz, name, name, damping=None if hz else 0.0, modes=modes, backend=backend
    ).values.item()
    return float((1 / value if name in model.dofs.electrodes else value).real)


def _reciprocal(admittances: Numbers) -> Numbers:
    infinite = np.full(len(admittances), complex(0, -np.inf))
    return np.asarray(np.divide(1, admittances, out=infinite, where=admittances != 0))


def exact_values(network: Network, hz: Floats, backend: Backend) -> Numbers:
    """One sparse factorization for each frequency, with the update by Woodbury's formula."""
    ports = network.ports
    loads = ports.loads.T.toarray()
    with ModalSolver(network.reference, backend) as solver, stage("exact sweep"), serial_numpy():
        solutions = (solver.operator.solve_at(shift, loads) for shift in to_eigenvalues(hz))
        unloaded = np.array([ports.readings @ one + ports.direct for one in solutions], complex)
    return network.respond(hz, unloaded)


def exact_damping(
    model: Model, damping: ArrayLike | Losses | None, modes: Modes | int | None
) -> float:
    """None at all, which the user must ask for if the model keeps losses."""
    check_model(model)
    check_exact(damping, modes)
    if damping is None and model.losses is not None:
        raise InputError(
            "this model has losses, and the exact sweep solves only an undamped one. Use the modal "
            "sweep, which holds them, or ask for the undamped model with a damping of 0"
        )
    return 0.0


def check_exact(damping: ArrayLike | Losses | None, modes: Modes | int | None) -> None:
    damped = isinstance(damping, Losses) or (damping is not None and damping_ratios(damping).any())
    if damped or modes is not None:
        raise InputError("the exact sweep uses no modes, so it takes neither them nor damping")


def checked_sweep(hz: ArrayLike, network: Network) -> Floats:
    pairs = max(network.ports.direct.size, len(network.inputs) * len(network.outputs))
    sweep = real_values(hz, MAX_POINTS, "a sweep is", "frequencies in Hz")
    if (wrong := sweep[~((sweep >= 0) & (sweep < 1e30))]).size:
        raise InputError(f"a frequency cannot be {wrong[0]:g} Hz")
    if sweep.size * pairs > MAX_VALUES:
        raise InputError(
            f"frequencies × outputs × inputs is {sweep.size * pairs:,}, above the "
            f"limit of {MAX_VALUES:,}; split the sweep"
        )
    return sweep


def real_values(values: ArrayLike, limit: int, subject: str, what: str) -> Floats:
    with suppress(ValueError):  # rows of different lengths
        array = np.atleast_1d(values)
        if array.dtype.kind in "iuf" and array.ndim == 1 and 1 <= array.size <= limit:
            return array.astype(float)
    raise InputError(f"{subject} a list of 1 to {limit:,} {what}")
