"""A model with the circuits on its electrodes, from the inputs to the outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Bools, Floats, Numbers
from piezoembed.doubts import repeat
from piezoembed.errors import InputError
from piezoembed.fem.losses import MaterialLosses
from piezoembed.model import Model, Modes
from piezoembed.model.losses import Losses, same_frequency
from piezoembed.response.circuits import Ladder, Shunt
from piezoembed.response.kept import kept_hz, reduce_or_recall
from piezoembed.response.lossy import LossySum
from piezoembed.response.material_losses import losses_in_modes
from piezoembed.response.modal import damping_ratios
from piezoembed.response.ports import (
    MAX_INPUTS,
    MAX_OUTPUTS,
    Output,
    Port,
    Ports,
    Signal,
    base_share,
    check_drive,
    check_electrode,
    check_model,
    has_return_path,
    listed,
    port_of,
    signal_of,
)
from piezoembed.response.reduction import check_own_modes
from piezoembed.solve import Backend

Inputs: TypeAlias = Port | Sequence[Port]
Outputs: TypeAlias = Port | Output | Sequence[Port | Output]
Shunts: TypeAlias = Mapping[str, Shunt | Ladder]

_CHUNK = 2048
_LEAST_RATIO = 1e-9
"""A circuit takes differences of H, which an undamped pole that is hit would fill with rounding."""


@dataclass(frozen=True, eq=False)
class Network:
    """The structure is reduced once, with `ports`. Circuits then cost a small solve a frequency.

    Attributes
    ----------
    model, reference : Model
        As it was given, and in the state of the electrodes whose modes carry the damping.
    terminals : list of str
        The electrodes whose voltage and charge follow from an equation of their own: those that
        are shunted, lossy, or in another state than in `reference`. They are the last inputs and
        outputs of `ports`, after the user's other ones.
    unshunted_laws : pair of arrays
        a and b of a V + b Q = source for each terminal, with a shunted one grounded.
    """

    model: Model
    reference: Model
    drives: list[Port]
    reads: list[Port | Output]
    inputs: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    shunts: Shunts
    damping: ArrayLike | Losses
    terminals: list[str]
    unshunted_laws: tuple[Floats, Floats]
    ports: Ports

    @classmethod
    def of(
        cls,
        model: Model,
        inputs: Inputs,
        outputs: Outputs,
        shunts: Shunts | None = None,
        damping: ArrayLike | Losses | None = None,
    ) -> Network:
        """With no `damping`, the model's own losses."""
        check_model(model)
        repeat(model.warnings)
        drives = listed(inputs, "input", MAX_INPUTS)
        reads = listed(outputs, "output", MAX_OUTPUTS, also=Output)
        places = list(map(port_of, reads))
        shunts = checked_shunts(model, shunts)
        for name, circuit in shunts.items():
            if (
                isinstance(circuit, Ladder)
                and circuit.rungs[0][0] != "series"
                and name not in drives
            ):
                raise InputError(
                    f"{name!r} is not driven, so the source of its ladder is a short circuit, "
                    "across its first element. Begin with the load, in series, or make it a shunt"
                )
        damping = (model.losses or 0.0) if damping is None else damping
        involved: list[Port] = [*shunts, *(one.at for one in reads if isinstance(one, Output))]
        reference = model
        if isinstance(damping, Losses):
            damping = damping.for_states(model.states)
            reference = model.with_floating(damping.floating or ())
            involved += _switched(model, reference) + damping.electrodes
            if damping.electrodes:
                involved += drives + places
        else:
            damping_ratios(damping)
        terminals = list(dict.fromkeys(one for one in involved if isinstance(one, str)))
        wired = model.with_electrodes(dict.fromkeys(shunts, "grounded"))
        for port in (*drives, *shunts):
            check_drive(wired, port)
        for name in terminals:
            if name in reference.dofs.electrodes:
                check_drive(reference, name)
        return cls(
            model,
            reference,
            drives,
            reads,
            tuple(_signal(model, port, shunts, driven=True) for port in drives),
            tuple(_signal(model, read, shunts, driven=False) for read in reads),
            shunts,
            damping,
            terminals,
            _unshunted_laws(wired, reference, terminals),
            Ports.unchecked(
                reference,
                [port for port in drives if port not in terminals] + terminals,
                [port for port in places if port not in terminals] + terminals,
            ),
        )

    def with_shunt(self, name: str, shunt: Shunt) -> Network:
        """The same network, and the same reduced model, with another shunt in place of one."""
        return replace(self, shunts={**self.shunts, name: shunt})

    def reduce(
        self, max_hz: float | None, modes: Modes | int | None, backend: Backend, min_hz: float = 0.0
    ) -> LossySum:
        """A sum that holds from `min_hz` to `max_hz`, and has every mode with a loss of its own."""
        losses = self.damping if isinstance(self.damping, Losses) else Losses()
        if isinstance(modes, Modes):
            check_own_modes(self.model, modes)
            has_all = same_frequency(losses.hz, modes.hz).any(axis=1).all()
            if self.reference is not self.model or not has_all:
                max_hz, modes = max_hz or float(modes.hz.max()), None
        in_materials = isinstance(losses, MaterialLosses)
        model = self.reference
        if not isinstance(self.damping, Losses) and 0 < len(kept_hz(model)) < np.size(self.damping):
            model = model.with_kept(None)  # there are more ratios than kept modes
        total, found = reduce_or_recall(
            model, self.ports, (min_hz, max_hz), modes, backend, losses.hz, in_materials
        )
        if isinstance(losses, MaterialLosses):
            assert found is not None
            losses = losses_in_modes(losses, self.reference, found, total)
        if isinstance(self.damping, Losses):
            return LossySum.of(total, losses, self.terminals)
        return LossySum.viscous(total, total.ratios(self.damping), len(self.terminals))

    def sweep(self, reduced: LossySum, hz: Floats) -> Numbers:
        """(frequencies, outputs, inputs) of a reduced model."""
        return self.respond(hz, self.unloaded(reduced, hz), reduced.dielectric)

    def unloaded(self, reduced: LossySum, hz: Floats) -> Numbers:
        """The response of `ports`, which is the same for every circuit."""
        return (reduced.at_least(_LEAST_RATIO) if self.terminals else reduced)(hz)

    def respond(self, hz: Floats, unloaded: Numbers, dielectric: Floats | float = 0.0) -> Numbers:
        """(frequencies, outputs, inputs), from the response of `ports` at these frequencies."""
        values = np.empty((len(hz), len(self.outputs), len(self.inputs)), complex)
        for start in range(0, len(hz), _CHUNK):
            part = slice(start, start + _CHUNK)
            values[part] = self._respond(hz[part], unloaded[part], dielectric)
        return values

    def solved(
        self, hz: Floats, unloaded: Numbers, dielectric: Floats | float
    ) -> tuple[Numbers, Numbers, Numbers]:
        """The outputs of `ports` that are no terminals, and the terminals' V and Q."""
        count = len(self.terminals)
        a, b = (np.tile(side + 0j, (len(hz), 1)) for side in self.unshunted_laws)
        scales = np.ones_like(a)
        for name, circuit in self.shunts.items():
            place, law = self.terminals.index(name), circuit.two_port(hz)
            a[:, place], b[:, place], scales[:, place] = law.a, law.b, law.scale
        direct, sources = self.wiring()
        leak = -1j * np.sign(hz)[:, None, None] * np.broadcast_to(dielectric, (count, count))
        return self.solve_terminals(
            unloaded, unloaded @ direct, (a, b, scales[..., None] * sources), leak
        )[1:]

    def _respond(self, hz: Floats, unloaded: Numbers, dielectric: Floats | float) -> Numbers:
        s, sources = 2j * np.pi * hz[:, None], self.wiring()[1]
        shunted = np.isin(self.terminals, list(self.shunts))
        others, volts, charges = self.solved(hz, unloaded, dielectric)
        supplied = charges.copy()
        for name, circuit in self.shunts.items():
            at = self.terminals.index(name)
            supplied[:, at] = circuit.two_port(hz).supplied(
                sources[at], volts[:, at], charges[:, at]
            )
        values = self.pick(others, volts, charges, supplied)
        for row, (signal, read) in enumerate(zip(self.outputs, self.reads, strict=True)):
            values[:, row] *= s**signal.derivatives
            if signal.quantity == "power":
                place = self.terminals.index(signal.place)
                watts = volts[:, place] * np.conj(s * charges[:, place])
                if shunted[place]:
                    watts = sources[place] * np.conj(s * supplied[:, place]) - watts
                values[:, row] = watts.real / 2
            elif any(shares := [base_share(read, drive) for drive in self.drives]):
                if signal.derivatives < 2 and not hz.all():
                    raise InputError(f"the {signal.name} is infinite at 0 Hz; start above it")
                values[:, row] += shares * s ** (signal.derivatives - 2)
        return values

    def wiring(self) -> tuple[Floats, Floats]:
        """Which input drives each input of `ports`, and which the source at each terminal."""
        direct = np.eye(len(self.drives))[[port not in self.terminals for port in self.drives]]
        sources = [[port == name for port in self.drives] for name in self.terminals]
        return (
            np.pad(direct, ((0, len(self.terminals)), (0, 0))),
            np.array(sources, float).reshape(-1, len(self.drives)),
        )

    def solve_terminals(
        self,
        transfer: Numbers,
        known: Numbers,
        laws: tuple[Numbers, Numbers, Numbers],
        leak: Numbers | None = None,
    ) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """Solve a V + b Q = source, the `laws`, at the terminals. Leading axes are a batch.

        The outputs of `ports` are `known` plus `transfer` times the terminals' inputs, and `leak`
        times V, the dielectric loss, adds to Q.
        Returns those inputs, the other outputs, V and Q.
        """
        count, (a, b, source) = len(self.terminals), laws
        a, b, first = a[..., None], b[..., None], known.shape[-2] - count
        columns = transfer[..., transfer.shape[-1] - count :]
        given = np.concatenate([columns[..., first:, :], known[..., first:, :]], axis=-1)
        taken = np.eye(*given.shape[-2:])
        floating: Bools = np.isin(self.terminals, self.reference.dofs.electrodes)[:, None]
        volts, charges = np.where(floating, given, taken), np.where(floating, taken, given)
        if leak is not None:
            charges = charges + leak @ volts
        equations = a * volts + b * charges
        sizes = np.abs(equations[..., :count]).max(axis=-1, keepdims=True, initial=1e-300)
        inputs = np.linalg.solve(
            equations[..., :count] / sizes, (source - equations[..., count:]) / sizes
        )
        volts, charges = (one[..., :count] @ inputs + one[..., count:] for one in (volts, charges))
        others = known[..., :first, :] + columns[..., :first, :] @ inputs
        # What a law gives outright is taken from it, free of rounding.
        outright = source / np.where(a == 0, b, a)
        volts, charges = np.where(b == 0, outright, volts), np.where(a == 0, outright, charges)
        return inputs, others, volts, charges

    def pick(self, others: Numbers, volts: Numbers, charges: Numbers, supplied: Numbers) -> Numbers:
        """The displacement, voltage or charge behind each output. Sources give the `supplied`."""
        rows, plain = [], iter(range(others.shape[-2]))
        for signal, read in zip(self.outputs, self.reads, strict=True):
            if port_of(read) in self.terminals:
                side = volts if signal.quantity == "voltage" else charges
                side = supplied if signal.quantity.startswith("source-") else side
                rows.append(side[..., self.terminals.index(signal.place), :])
            else:
                rows.append(others[..., next(plain), :])
        return np.stack(rows, axis=-2)


def checked_shunts(model: Model, shunts: Any) -> Shunts:
    shunts = {} if shunts is None else shunts
    if not (
        isinstance(shunts, Mapping)
        and all(isinstance(one, Shunt | Ladder) for one in shunts.values())
    ):
        raise InputError("shunts are given by electrode, as in {'top': Shunt(resistance=35e3)}")
    for name, circuit in shunts.items():
        check_electrode(model, name)
        if isinstance(circuit, Ladder) and not circuit.rungs:
            raise InputError(f"the ladder on {name!r} is empty; its methods return a new one")
    return dict(shunts)


def _switched(model: Model, reference: Model) -> list[str]:
    return [name for name, state in model.states.items() if state != reference.states[name]]


def _unshunted_laws(model: Model, reference: Model, terminals: list[str]) -> tuple[Floats, Floats]:
    """On a body that nothing grounds, one of the floating electrodes is the reference potential."""
    for name in _switched(model, reference):
        if name in model.dofs.electrodes and not has_return_path(model, name):
            model = model.with_electrodes({name: "grounded"})
    floating = np.isin(terminals, model.dofs.electrodes)
    return (~floating).astype(float), floating.astype(float)


def _signal(model: Model, port: Port | Output, shunts: Shunts, driven: bool) -> Signal:
    if isinstance(port, Output):
        quantity = f"absolute {port.quantity}" if port.absolute else port.quantity
        return signal_of(model, port.at, driven, quantity)
    if isinstance(port, str) and port in shunts:
        return signal_of(model, port, driven, "source" if driven else "voltage")
    return signal_of(model, port, driven)
