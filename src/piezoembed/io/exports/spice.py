"""Equivalent circuits, fitted or of a model, as SPICE subcircuits of R, L and C."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np

from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.io.atomic import Files, write_text
from piezoembed.measure.circuit import Branch, Circuit
from piezoembed.model import Losses, Model, Modes, to_hz
from piezoembed.response.kept import sum_with
from piezoembed.response.lossy import LossySum
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, has_return_path
from piezoembed.response.reduction import check_own_modes, superpose
from piezoembed.solve import Backend, ModalSolver

_HEADROOM = 1.1
_NOTABLE_DB = 1.0


def save_spice(
    circuit: Circuit, path: str | os.PathLike[str], *, name: str = "piezo", hz: float | None = None
) -> None:
    """Write a circuit as a SPICE subcircuit with two pins.

    Its comments say what R, L and C cannot hold, and by how many dB that changes the admittance.

    Parameters
    ----------
    name : str
        Of the subcircuit. Whatever is not an ASCII letter or digit becomes an underscore.
    hz : float, optional
        Where a resistor gives the dielectric loss exactly. The default is the antiresonance of
        the strongest branch, where that loss counts most.
    """
    write_text(Path(path), spice_text(circuit, name=name, hz=hz))


def spice_text(circuit: Circuit, *, name: str = "piezo", hz: float | None = None) -> str:
    """What `save_spice` writes. Subcircuits of different names can share a file."""
    if not isinstance(circuit, Circuit):
        raise InputError(f"expected a Circuit, not {type(circuit).__name__}; export takes a model")
    if circuit.conductance_only:
        raise InputError(
            "a sweep of the conductance alone does not show the clamped capacitance, which a "
            "subcircuit needs; measure the susceptance or the phase too"
        )
    if hz is None:
        strongest = max(circuit.branches, key=lambda branch: branch.farads, default=None)
        middle = float(np.sqrt(np.prod(circuit.band_hz or (1e3, 1e3))))
        hz = strongest.antiresonance_hz if strongest else middle
    if not (isinstance(hz, Real) and 0 < hz < np.inf):
        raise InputError(f"hz must be positive, not {hz}")
    word = re.sub(r"[^A-Za-z0-9]", "_", name)[:64]
    word = word if word[:1].isalpha() else f"piezo_{word}"
    node = "part" if circuit.series_ohms else "plus"
    siemens, change = _siemens(circuit, hz), _change_db(circuit, hz)
    if change > _NOTABLE_DB:
        warn(
            "losses",
            f"the subcircuit {word} misses the admittance by up to {change:.2g} dB at the modes, "
            "as R, L and C hold no loss of coupling, and tan δ at one frequency only",
        )
    lines = [
        f"* Equivalent circuit of {json.dumps(name[:200])}, written by piezoembed",
        f"* Use: X1 node1 node2 {word}",
        *(f"* {line}" for line in _limits(circuit, hz, change)),
        f".subckt {word} plus minus",
    ]
    if circuit.series_ohms:
        lines.append(f"Rleads plus part {circuit.series_ohms:.15e}")
    lines.append(f"C0 {node} minus {circuit.parallel_farads.real:.15e}")
    if siemens:
        lines.append(f"R0 {node} minus {1 / siemens:.15e}")
    for number, branch in enumerate(circuit.branches, 1):
        lines.append(f"* Mode at {branch.resonance_hz:.7g} Hz, Q {branch.q:.4g}")
        lines += _elements(branch, str(number), node)
    for number, branch in enumerate(circuit.background, 1):
        lines.append("* No mode: stands for what lies outside the sweep, or for a relaxation")
        lines += _elements(branch, f"b{number}", node)
    return "\n".join([*lines, f".ends {word}", ""])


def _siemens(circuit: Circuit, hz: float) -> float:
    """The conductance beside the capacitor. A background may hold all of the dielectric loss."""
    loss = -circuit.parallel_farads.imag
    return 2 * np.pi * hz * loss if loss > 1e-12 * circuit.clamped_farads else 0.0


def _elements(branch: Branch, label: str, node: str) -> Iterator[str]:
    if branch.ohms:  # simulators replace 0 ohms with a resistance of their own
        yield f"R{label} {node} r{label} {branch.ohms:.15e}"
        node = f"r{label}"
    yield f"L{label} {node} l{label} {branch.henries:.15e}"
    yield f"C{label} l{label} minus {branch.farads:.15e}"


def _limits(circuit: Circuit, hz: float, change_db: float) -> Iterator[str]:
    if circuit.band_hz:
        yield "Fitted from {:.7g} to {:.7g} Hz, and not to be trusted beyond.".format(
            *circuit.band_hz
        )
    if leaks := _siemens(circuit, hz):
        yield "R, L and C cannot hold a loss factor that is the same at all frequencies:"
        yield f"  R0 gives tan delta = {circuit.dielectric_loss:.4g} at {hz:.7g} Hz only."
        yield "  It also leaks at DC, which the part does not."
    lossy = [(n, b.coupling_loss) for n, b in enumerate(circuit.branches, 1) if b.coupling_loss]
    if lossy:
        yield "R, L and C cannot hold a loss of coupling, so these antiresonances get another Q:"
        yield from (f"  branch {number}: {loss:.4g} is left out" for number, loss in lossy)
    if (lossy or leaks) and circuit.branches:
        yield f"This changes |Y| by up to {change_db:.2g} dB at the modes."


def _change_db(circuit: Circuit, hz: float) -> float:
    """The largest change of |Y| within the peaks and dips."""
    if not circuit.branches:
        return 0.0
    widths = np.linspace(-1.95, 1.95, 40)
    at = np.concatenate(
        [
            np.outer([b.resonance_hz, b.antiresonance_hz], np.exp(widths / min(b.q, 1e6))).ravel()
            for b in circuit.branches
        ]
    )
    plain = tuple(replace(branch, coupling_loss=0.0) for branch in circuit.branches)
    held = replace(circuit, branches=plain, series_ohms=0.0).admittance(at)
    held += _siemens(circuit, hz) * (1 - at / hz)
    ratio = circuit.admittance(at) * (1 / held + circuit.series_ohms)
    return float(np.abs(20 * np.log10(np.abs(ratio))).max())


def driven_electrodes(model: Model) -> list[str]:
    grounded = [name for name, state in model.states.items() if state == "grounded"]
    names = [model.drive_electrode] if model.drive_electrode else grounded
    if not (names := [name for name in names if has_return_path(model, name)]):
        raise InputError("a circuit needs two grounded electrodes, as its terminals")
    if model.losses and not model.losses.holds_in(model.dofs.electrodes):
        floating = ", ".join(model.losses.floating or ()) or "no electrode"
        raise InputError(
            f"the model's Q belong to its modes with {floating} floating, so they are not those of "
            "this circuit's branches. Export it in that state, or give it the losses of this one "
            "with Model.with_losses"
        )
    return names


def spice_files(model: Model, modes: Modes, backend: Backend) -> Files:
    """The modes that lie above `modes` become a few more branches, which hold up to there."""
    check_own_modes(model, modes)
    losses = _losses_up_to(model.losses or Losses(), float(modes.hz.max()))
    top = float(to_hz(_HEADROOM * modes.eigenvalues.max()))
    ports = {name: Ports.of(model, name, name) for name in driven_electrodes(model)}
    sums = {name: sum_with(model, own, modes, top, backend) for name, own in ports.items()}
    if None in sums.values():
        with ModalSolver(model, backend) as solver:
            for name, own in ports.items():
                sums[name] = superpose(solver, modes, own, (0.0, 0.0), exact_hz=top)
    texts = [
        f"* Holds up to {top:.4g} Hz, with the other electrodes as in the model.\n"
        + spice_text(_circuit(response, losses, name), name=name)
        for name, response in sums.items()
        if response
    ]
    return {"circuit.cir": lambda path: path.write_text("\n".join(texts), "utf-8")}


def _losses_up_to(losses: Losses, hz: float) -> Losses:
    """Those of higher modes would go to the nearest branch, which is another mode."""
    kept = losses.hz <= 1.001 * hz
    return replace(
        losses,
        hz=losses.hz[kept],
        q=losses.q[kept],
        coupling={name: etas[kept] for name, etas in losses.coupling.items()},
        other_q=1 / losses.other_loss if losses.other_loss else None,
    )


def _circuit(response: ModalSum, losses: Losses, name: str) -> Circuit:
    lossy = LossySum.of(response, losses, [name])
    clamped, couplings = response.blocked(name), -response.couplings(name)
    factors = 1 + lossy.coupling_change[0] / np.where(couplings == 0, 1, couplings)
    with np.errstate(divide="ignore"):
        q = 0.5 / lossy.ratios
    circuit = Circuit.from_modes(
        clamped,
        response.poles,
        couplings,
        q=q,
        coupling_loss=-(factors**2).imag,
        dielectric_loss=lossy.dielectric[0, 0] / clamped,
    )
    highest = to_hz(response.poles[: response.known].max()) * (1 + 1e-9)
    return replace(
        circuit,
        branches=tuple(one for one in circuit.branches if one.resonance_hz <= highest),
        background=tuple(one for one in circuit.branches if one.resonance_hz > highest),
    )
