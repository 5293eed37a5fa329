"""The readable form of the results that ``--json`` gives."""

from collections.abc import Mapping
from typing import Any

from piezoembed.charts.fit_tables import (
    check_text,
    curve_text,
    label,
    left_text,
    prediction_rows,
    renumbered_text,
)
from piezoembed.cli.output import print_table

Facts = Mapping[str, Any]


def model_facts(facts: Facts) -> dict[str, str]:
    """Size, mass and extent, in which a wrong unit shows."""
    lines = {
        "unknowns": f"{facts['dofs']:,}, of which {facts['potential_rows']:,} potentials"
        + (f" and {facts['massless_rows']:,} others without mass" if facts["massless_rows"] else "")
    }
    if "extent" in facts:
        unit = facts["unit"]
        lines["cells"] = ", ".join(f"{count:,} {kind}" for kind, count in facts["cells"].items())
        lines["extent"] = " × ".join(f"{side:.6g}" for side in facts["extent"]) + f" {unit}"
        lines["mass"] = f"{facts['total_mass']:.7g} {'kg' if unit else ''}"
    if facts["electrodes"]:
        lines["electrodes"] = ", ".join(map(" ".join, facts["electrodes"].items()))
    if facts["update_rank"]:
        lines["update"] = f"of rank {facts['update_rank']}"
    return lines


def solver_facts(facts: Facts) -> dict[str, str]:
    count = "an inertia count confirms that none was missed" if facts["complete"] else "not counted"
    return {
        "solver": f"{facts['driver'] or 'modes given, checked'} on {facts['backend']}",
        "modes": f"{len(facts['frequencies_hz'])}; {count}",
    }


def print_targets(targets: list[Facts], start: str = "before") -> None:
    """`start` names the model that was updated."""
    sides = "before", "target", "after"
    mesh = ["mesh's error"] if all(x.get("mesh_error") is not None for x in targets) else []
    print_table(
        ["mode", *(f"{side}, Hz" for side in (start, *sides[1:])), "change", *mesh],
        [
            [
                one["mode"] or "?",
                *(_value(one, side) for side in sides),
                f"{one['after_hz'] / one['before_hz'] - 1:+z.3%}",
                *(f"{one['mesh_error']:+z.2%}" for _ in mesh),
            ]
            for one in targets
        ],
    )
    rows = [
        [
            one["mode"] or "?",
            anti["electrode"],
            *(hz(anti[f"{side}_hz"]) for side in sides),
            f"{anti['k_eff_before']:.4f} → {anti['k_eff_after']:.4f}",
            f"{anti['coupling_factor']:.4f}",
            f"{one['gamma']:.4f}",
        ]
        for one in targets
        for anti in one["antiresonances"]
    ]
    if rows:
        header = [f"antiresonance {start}", "target", "after"]
        print_table(["mode", "electrode", *header, "k_eff", "coupling ×", "mass ×"], rows)


def print_pairing(pairing: Facts) -> None:
    print_table(
        ["measured, Hz", "mode", "model, Hz", "MAC before", "MAC after", "outside the span"],
        [
            [
                hz(pair["measured_hz"]),
                pair["mode"] or "?",
                hz(pair["model_hz"]),
                f"{pair['mac_before']:.4f}",
                f"{pair['mac_after']:.4f}",
                f"{pair['outside_span']:.1%}",
            ]
            for pair in pairing["pairs"]
            if pair["mac_before"] is not None
        ],
    )


def print_fit(facts: Facts) -> None:
    print_table(
        ["parameter", "factor", "standard error", "prior"],
        [
            [
                label(one),
                f"{one['factor']:.4f}",
                f"{one['standard_error']:.2g}",
                f"{one['prior']:g}",
            ]
            for one in facts["parameters"]
        ],
    )
    if rows := prediction_rows(facts):
        print_table(["mode not measured", *list(rows[0])[1:]], [list(x.values()) for x in rows])


def measured_facts(facts: Facts) -> dict[str, str]:
    """What a run took over besides frequencies, and how well it follows its curve."""
    from piezoembed.model.losses import Losses

    lines = {}
    if facts["causes"]:
        lines["likely cause"] = facts["causes"]["summary"]
    if fit := facts.get("fit"):
        sides = fit["misfit_before"], fit["misfit_after"]
        lines["misfit of the fit"] = "{:.3g} → {:.3g} standard deviations".format(*sides)
        if curve := curve_text(fit):
            lines["fit to the curve"] = f"from {curve}"
        lines["left to embed"] = left_text(fit)
        if renumbered := renumbered_text(fit):
            lines["changed places"] = renumbered
    if facts["losses"]:
        lines["losses"] = str(Losses(**facts["losses"]))
    if facts["misfit_db"] is not None:
        own = facts["circuit"]["misfit_db"]
        lines["misfit to the curve"] = (
            f"{facts['misfit_db']:.2g} dB rms; its circuit's is {own:.2g}"
        )
    if facts["check"]:
        lines["held back"] = check_text(facts["check"])
    return lines


def certificate_facts(facts: Facts) -> dict[str, str]:
    bound = facts["spillover_bound"]
    capacitances = {
        f"capacitance of {name}": f"{sides['before']:.6g} → {sides['after']:.6g}"
        + (" F" if facts.get("unit") else "")
        for name, sides in facts["capacitance"].items()
    }
    bound_text = "none, as the model is not definite" if bound is None else f"{bound:.1e}"
    if bound is not None and facts["fitted"]:
        bound_text += ", relative to the fitted model"
    return capacitances | {
        "targets met to": f"{facts['target_error']:.1e}",
        "residual": f"{facts['residual']:.1e}",
        "spillover bound": bound_text,
        "change in M, K": f"{facts['mass_change']:.2e}, {facts['stiffness_change']:.2e}",
        "definite": "yes" if facts["definite"] else "no",
    }


def hz(value: float | None) -> str:
    return "" if value is None else f"{value:#.9g}"


def _value(target: Facts, side: str) -> str:
    if (eigenvalue := target.get(f"{side}_eigenvalue")) is not None:
        return f"μ = {complex(*eigenvalue):.8g}"
    return hz(target[f"{side}_hz"])
