"""The section on the admittance before and after."""

from dataclasses import replace

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.charts.markup import Markup, note, section
from piezoembed.charts.style import COLOURS, phase_ticks, resolving
from piezoembed.charts.svg import Axis, Panel, chart, legend
from piezoembed.charts.tables import Facts
from piezoembed.job.run import Run
from piezoembed.measure import Curve
from piezoembed.model.losses import Losses, same_frequency
from piezoembed.response.participation import effective_coupling
from piezoembed.updating import Pairing
from piezoembed.updating.basis import DRAWN
from piezoembed.updating.curves import lossy_sum

_MOST_POINTS, _FEW_POINTS = 3200, 50
_MOST_CHARTS = 4
_DAMPING = 0.003
_ROLES = {"measured": "measured", "before": "nominal", "after": "updated"}


def coupling_factors(run: Run) -> list[dict[str, float]]:
    """k_eff of each moved mode on the first electrode, before and after the update."""
    sides = {"before": run.basis.response, "after": run.updated_response}
    factors = {
        f"k_eff_{side}": effective_coupling(total.between_electrodes())
        for side, total in sides.items()
        if total and total.change <= DRAWN
    }
    return [{key: one[place] for key, one in factors.items()} for place in run.pairing.places]


def admittance_sections(run: Run, facts: Facts) -> list[Markup]:
    """One for each electrode. After a fit, "nominal" is the model from before that."""
    if (response := run.basis.response) is None:
        return []
    if response.change > DRAWN:
        advice = "The modes at hand are too few for this curve; “piezoembed response” finds more."
        return [section("Admittance", note(advice))]
    losses, sweep, band = run.updated.losses, run.measurements.sweep, run.basis.band_hz
    if losses and losses.other_loss and losses.floating == run.model.dofs.electrodes:
        remark = f"Drawn with the updated model's losses: {losses}."
    else:
        losses, remark = (
            Losses(q=0.5 / _DAMPING),
            f"Drawn with a damping ratio of {_DAMPING:.1%} in every mode.",
        )
        losses = losses.for_states(run.model.states)
    nominal, pairing = response, run.pairing
    if run.calibration and run.calibration.nominal_response:
        nominal, pairing = run.calibration.nominal_response, run.calibration.pairing
    hz = resolving(band, np.append(_peaks(facts), pairing.modes.hz))
    values = {"before": lossy_sum(nominal, _nominal_losses(losses, pairing)).admittances(hz)}
    if run.updated_response:
        values["after"] = lossy_sum(run.updated_response, losses).admittances(hz)
    sections = []
    for port, signal in enumerate(response.ports.inputs[:_MOST_CHARTS]):
        curves, remarks = {side: Curve(hz, one[:, port]) for side, one in values.items()}, [remark]
        if signal.quantity == "charge":
            remarks.append("The electrode floats, so modes are dips.")
        if "after" not in values:
            remarks.append("The updated model is not definite, so it has no modal sum to draw.")
        if sweep and sweep.electrode == signal.place:
            if sweep.curve.conductance_only:
                curves = {side: Curve(hz, one.admittance.real) for side, one in curves.items()}
            if measured := _within(sweep.curve, *band):
                curves["measured"], remarks = measured, _about_measured(run) + remarks
            else:
                remarks.append("The measured curve lies outside this band.")
        drawn = _chart(signal.place, curves, ", S" if signal.unit else "")
        sections.append(section(f"Admittance of {signal.place}", *drawn, note(" ".join(remarks))))
    return sections


def _peaks(facts: Facts) -> Floats:
    """The moved resonances and their antiresonances, before and after."""
    entries = [one for at in facts["targets"] for one in (at, *at.get("antiresonances", ()))]
    return np.array([one[key] or 0.0 for one in entries for key in ("before_hz", "after_hz")])


def _nominal_losses(losses: Losses, pairing: Pairing) -> Losses:
    """The same Q and tan δ, at the frequencies that the measured modes had at first."""
    entries, places = np.nonzero(same_frequency(losses.hz, pairing.hz))
    other_q = 1 / losses.other_loss
    return replace(
        losses, hz=pairing.modes.hz[places], q=losses.q[entries], coupling={}, other_q=other_q
    )


def _about_measured(run: Run) -> list[str]:
    sweep, remarks = run.measurements.sweep, []
    assert sweep is not None
    if run.misfit_db is not None:
        remarks.append(
            f"The updated model is within {run.misfit_db:.2g} dB rms of the measured curve, and "
            f"the curve's own equivalent circuit within {sweep.circuit.misfit_db:.2g} dB."
        )
    circuit = sweep.circuit
    corrections = {
        f"less the fixture's {circuit.fixture_farads:.4g} F": circuit.fixture_farads,
        f"without the leads' {circuit.series_ohms:.3g} Ω": circuit.series_ohms,
        "with its phase corrected": circuit.phase_reversed or circuit.phase_offset_deg,
        f"times {sweep.fraction:g}, the model's part of the device": sweep.fraction != 1,
    }
    if made := [words for words, applies in corrections.items() if applies]:
        remarks.append(f"The measured curve is drawn {', '.join(made)}.")
    return remarks


def _within(curve: Curve, low: float, high: float) -> Curve | None:
    """The part in the band, thinned so that its peaks and dips stay."""
    kept: Ints = np.flatnonzero((curve.hz >= low) & (curve.hz <= high))
    if len(kept) > _MOST_POINTS:
        sizes, bins = np.abs(curve.admittance), np.array_split(kept, _MOST_POINTS // 2)
        kept = np.unique([one[[sizes[one].argmin(), sizes[one].argmax()]] for one in bins])
    return Curve(curve.hz[kept], curve.admittance[kept]) if len(kept) > 1 else None


def _chart(name: str, curves: dict[str, Curve], unit: str) -> list[Markup]:
    values = {role: curves[role].admittance for role in _ROLES if role in curves}
    sizes = {
        role: np.where(np.isfinite(one) & (one != 0), np.abs(one), np.nan)
        for role, one in values.items()
    }
    phases = {role: np.angle(one, deg=True) for role, one in values.items()}
    shown = np.concatenate(list(sizes.values()))
    low, high = (np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (1.0, 1.0)
    title = ("G" if curves["before"].conductance_only else "|Y|") + unit
    frequencies = Axis.frequency(*curves["before"].hz[[0, -1]])
    ticks = phase_ticks(np.nan_to_num(np.concatenate(list(phases.values()))))
    upper = Panel(frequencies, Axis.magnitude(low, high, title, margin=0.05), 260)
    lower = Panel(frequencies, Axis(1.11 * min(ticks), 1.11 * max(ticks), "phase", ticks), 95)
    for role in values:
        hz, width = curves[role].hz, 6 if role == "measured" else 1.6
        for panel, heights in ((upper, sizes[role]), (lower, phases[role])):
            panel.line(hz, heights, COLOURS[role], width)
            if len(hz) < _FEW_POINTS:
                for point in np.flatnonzero(np.isfinite(heights)):
                    panel.dot(hz[point], heights[point], COLOURS[role])
    return [
        legend({role: _ROLES[role] for role in values}),
        chart(f"The magnitude and the phase of the admittance of {name}", upper, lower),
    ]
