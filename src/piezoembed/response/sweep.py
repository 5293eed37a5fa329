"""Frequency responses over a sweep, by modal superposition or by exact solves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.eigen import ModalSolver
from piezoembed.errors import InputError
from piezoembed.linalg.backends import Backend
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues
from piezoembed.progress import stage
from piezoembed.response.modal import damping_ratios
from piezoembed.response.ports import Port, Ports, check_model, chosen_electrode
from piezoembed.response.reduction import reduce_model

MAX_POINTS, MAX_VALUES = 1_000_000, 50_000_000


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """Complex amplitudes for a time dependence exp(iωt), in the model's units.

    Attributes
    ----------
    values : (frequencies, outputs, inputs) array
    inputs, outputs : tuple of str
        Names such as "voltage top" or "displacement 12:z".
    """

    hz: Floats
    values: Numbers
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, ports: Ports, hz: Floats, values: Numbers) -> "FrequencyResponse":
        inputs, outputs = (
            tuple(one.name for one in side) for side in (ports.inputs, ports.outputs)
        )
        return cls(hz, values, inputs, outputs)

    def admittance(self, electrode: str) -> Numbers:
        """Current over voltage at an electrode that is both an input and an output."""
        charge, voltage = f"charge {electrode}", f"voltage {electrode}"
        if voltage in self.inputs and charge in self.outputs:
            capacitance = self.values[:, self.outputs.index(charge), self.inputs.index(voltage)]
        elif charge in self.inputs and voltage in self.outputs:
            capacitance = 1 / self.values[:, self.outputs.index(voltage), self.inputs.index(charge)]
        else:
            raise InputError(f"electrode {electrode!r} must be both an input and an output")
        return np.asarray(2j * np.pi * self.hz * capacitance)

    def impedance(self, electrode: str) -> Numbers:
        """Voltage over current; infinite at 0 Hz."""
        current = self.admittance(electrode)
        infinite = np.full(len(current), complex(0, -np.inf))
        return np.asarray(np.divide(1, current, out=infinite, where=current != 0))

    def __repr__(self) -> str:
        return (
            f"<FrequencyResponse: {len(self.outputs)} × {len(self.inputs)} at {len(self.hz):,} "
            f"frequencies from {self.hz.min():.6g} to {self.hz.max():.6g} Hz>"
        )


def frequency_response(
    model: Model,
    hz: ArrayLike,
    inputs: Port | Sequence[Port],
    outputs: Port | Sequence[Port],
    *,
    damping: ArrayLike = 0.0,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> FrequencyResponse:
    """Each output per unit of each input, over a sweep.

    Parameters
    ----------
    inputs, outputs : str, Sensor, or a list of them
        A `Sensor` is a force as an input and a displacement as an output. A grounded electrode
        takes a voltage and gives its charge; a floating one takes a charge and gives its voltage.
    damping : float or sequence
        The damping ratio ζ = 1 / 2Q of all modes, or of each; the last holds for the rest.
    modes : Modes or int, optional
        This model's modes, or how many to find. By default, all up to the highest frequency.
    exact : bool
        Factor and solve the undamped model at every frequency. It is slow, and uses no modes.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from piezoembed import Sensor
    >>> spring, tip = Model(sp.eye_array(1), 4 * sp.eye_array(1)), Sensor(1, "scalar")
    >>> frequency_response(spring, [0.0], tip, tip).values.real.round(12)
    array([[[0.25]]])
    """
    check_model(model)
    ports = Ports.of(model, inputs, outputs)
    sweep = checked_sweep(hz, ports)
    if exact:
        check_exact(damping, modes)
        return FrequencyResponse.of(ports, sweep, exact_values(model, ports, sweep, backend))
    damping_ratios(damping)
    total = reduce_model(model, ports, float(sweep.max()), modes, backend)
    with stage("sweep"):
        return FrequencyResponse.of(ports, sweep, total(sweep, damping))


def admittance(
    model: Model,
    hz: ArrayLike,
    electrode: str | None = None,
    *,
    damping: ArrayLike = 0.0,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> Numbers:
    """The complex admittance between an electrode and ground, at each frequency.

    `electrode` can be left out for a device with two. The others stay grounded or floating. The
    remaining arguments are those of `frequency_response`.
    """
    name = chosen_electrode(model, electrode)
    return frequency_response(
        model, hz, name, name, damping=damping, modes=modes, exact=exact, backend=backend
    ).admittance(name)


def impedance(
    model: Model,
    hz: ArrayLike,
    electrode: str | None = None,
    *,
    damping: ArrayLike = 0.0,
    modes: Modes | int | None = None,
    exact: bool = False,
    backend: Backend = "auto",
) -> Numbers:
    """The inverse of `admittance`."""
    name = chosen_electrode(model, electrode)
    return frequency_response(
        model, hz, name, name, damping=damping, modes=modes, exact=exact, backend=backend
    ).impedance(name)


def exact_values(model: Model, ports: Ports, hz: Floats, backend: Backend) -> Numbers:
    """One sparse factorization for each frequency, with the update by Woodbury's formula."""
    loads = ports.loads.T.toarray()
    with ModalSolver(model, backend) as solver, stage("exact sweep"), serial_numpy():
        solutions = (solver.operator.solve_at(shift, loads) for shift in to_eigenvalues(hz))
        return np.array([ports.readings @ one + ports.direct for one in solutions], complex)


def check_exact(damping: ArrayLike, modes: Modes | int | None) -> None:
    if damping_ratios(damping).any() or modes is not None:
        raise InputError("the exact sweep uses no modes, so it takes neither them nor damping")


def checked_sweep(hz: ArrayLike, ports: Ports) -> Floats:
    sweep = np.atleast_1d(np.asarray(hz))
    if sweep.dtype.kind not in "iuf" or sweep.ndim != 1 or not 1 <= sweep.size <= MAX_POINTS:
        raise InputError(f"a sweep is a list of 1 to {MAX_POINTS:,} frequencies in Hz")
    if (wrong := sweep[~((sweep >= 0) & (sweep < 1e30))]).size:
        raise InputError(f"a frequency cannot be {wrong[0]:g} Hz")
    if sweep.size * ports.direct.size > MAX_VALUES:
        raise InputError(
            f"frequencies × outputs × inputs is {sweep.size * ports.direct.size:,}, above the "
            f"limit of {MAX_VALUES:,}; split the sweep"
        )
    return sweep.astype(float)
