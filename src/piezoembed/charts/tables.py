"""Results as HTML tables, from the values of their ``to_dict``."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from piezoembed.charts.fit_tables import cause_tables, factors_text, fit_tables
from piezoembed.charts.markup import Markup, definitions, hz_text, note, records, table, tag

Facts = Mapping[str, Any]
Row = dict[str, Any]
_MOST_ROWS = 60


def listing(
    title: str, header: Sequence[str], rows: Sequence[Sequence[object]], notes: Iterable[str] = ()
) -> Markup:
    """A table for a notebook. Of a long one, the middle is left out."""
    if len(rows) > _MOST_ROWS:
        rows = [*rows[: _MOST_ROWS // 2], ["…"] * len(header), *rows[-_MOST_ROWS // 2 :]]
    return tag("div", tag("p", title), *map(note, notes), table(header, rows))


def certificate_html(facts: Facts) -> Markup:
    """A certificate or a run, for a notebook."""
    shown = figures(facts)
    return tag(
        "div",
        verdict_box(facts),
        *target_tables(facts),
        table(list(shown), [list(shown.values())]),
        *(fit_tables(facts) if "fit" in facts else ()),
        *(cause_tables(facts["causes"]) if facts.get("causes") else ()),
    )


def verification_html(facts: Facts) -> Markup:
    rows = [
        [
            one["mode"] or "?",
            one["kind"],
            *(hz_text(one[key]) for key in ("expected_hz", "found_hz")),
            *(f"{one[key]:.1e}" for key in ("error", "shape_error")),
            _outcome(one),
        ]
        for one in facts["modes"]
    ]
    rows += [
        [one["electrode"], one["kind"], "", "", f"{one['error']:.1e}", "", _outcome(one)]
        for one in facts["electrodes"]
    ]
    title = (
        f"Verification {_outcome(facts)}: the targets are met to "
        f"{facts['target_error']:.1e}, and the other modes drift by {facts['drift']:.1e}."
    )
    header = [
        "mode or electrode",
        "kind",
        "expected, Hz",
        "found, Hz",
        "error",
        "error in shape",
        "",
    ]
    return listing(title, header, rows, facts["failures"])


def verdict_box(facts: Facts) -> Markup:
    """Whether the update holds and can be believed, and how much it had to change."""
    warnings, limits = warning_list(facts), _limits(facts)
    if facts["passed"]:
        count = len(facts["targets"])
        met = {1: "The mode is at its target", 2: "Both modes are at their targets"}
        verdict = "Certified, but in doubt." if warnings else "Certified."
        lead = tag(
            "p", tag("b", verdict), f" {met.get(count, f'All {count} modes are at their targets')}."
        )
    else:
        lead = tag("p", tag("b", "Failed."))
    moves = [one["after_hz"] / one["before_hz"] for one in facts["targets"]]
    largest = max(moves, key=lambda ratio: abs(ratio - 1))
    shown = {"largest move by the update": _change(1.0, largest)}
    if fit := facts.get("fit"):
        shown["misfit of the fit"] = f"{fit['misfit_before']:.3g} → {fit['misfit_after']:.2g} σ"
    if facts.get("misfit_db") is not None:
        shown["misfit to the sweep"] = f"{facts['misfit_db']:.2g} dB rms"
    if "warnings" in facts:
        shown["warnings"] = str(len(facts["warnings"]) or "none")
    is_sound = facts["passed"] and not warnings and facts["spillover_bound"] is not None
    return tag(
        "div",
        lead,
        *warnings,
        *map(note, limits),
        definitions(shown, "figures"),
        class_="verdict" if is_sound else "verdict doubtful",
    )


def warning_list(facts: Facts) -> list[Markup]:
    if not (items := [tag("li", one["message"]) for one in facts.get("warnings", ())]):
        return []
    return [tag("p", "Check these before you rely on the result:"), tag("ul", *items)]


def _limits(facts: Facts) -> list[str]:
    """Of the verdict."""
    found = list(facts["failures"])
    if facts["spillover_bound"] is None:
        found.append("The model is not definite, so no bound holds for the other modes.")
    if fitted := facts.get("fitted"):
        found.append(
            f"A fit came first, and moved all modes: {factors_text(fitted)}. No-spillover is "
            "relative to the fitted model."
        )
    if (caveat := facts["caveat"]) and "warnings" not in facts:
        found.append(f"{caveat[0].upper()}{caveat[1:]}.")
    return found


def figures(facts: Facts) -> dict[str, str]:
    bound = facts["spillover_bound"]
    return {
        "spillover bound": "none" if bound is None else f"{bound:.1e}",
        "targets met to": f"{facts['target_error']:.1e}",
        "residual": f"{facts['residual']:.1e}",
        "definite": "yes" if facts["definite"] else "no",
    }


def target_tables(facts: Facts, k_eff: Sequence[Mapping[str, float]] = ()) -> list[Markup]:
    """`k_eff` has "k_eff_before" and "k_eff_after" for each target, should the facts lack them."""
    targets = facts["targets"]
    pairs = [(one, anti) for one in targets for anti in one["antiresonances"]]
    several = len({anti["electrode"] for _, anti in pairs}) > 1
    start = "fitted" if facts.get("fitted") else "nominal"
    modes = [_move(one, one, start) for one in targets]
    if not several:
        for row, one, known in zip(modes, targets, k_eff or [{}] * len(targets), strict=True):
            row |= _k_eff(next(iter(one["antiresonances"]), known))
    for row, one in zip(modes, targets, strict=True):
        if one.get("mesh_error") is not None:
            row["mesh's error"] = f"{one['mesh_error']:+z.2%}".replace("-", "−")
    antiresonances = [
        _move(one, anti, start) | _adjusted(one, anti, facts["adjust"], several)
        for one, anti in pairs
        if several or anti["target_hz"] is not None
    ]
    unit = ", F" if facts.get("unit") else ""
    capacitances = [
        _capacitance(name, one, unit)
        for name, one in facts["capacitance"].items()
        if "target" in one
    ]
    return [
        *records("", modes),
        *records("Antiresonances", antiresonances),
        *records("Capacitances", capacitances),
    ]


def _move(target: Facts, sides: Facts, start: str) -> Row:
    titles = {"target": "measured", "before": start, "after": "updated"}
    unit = "μ" if "target_eigenvalue" in sides else "Hz"
    return {
        "mode": target["mode"] or "?",
        **{f"{title}, {unit}": _value(sides, side) for side, title in titles.items()},
        "change": _change(sides["before_hz"], sides["after_hz"]),
    }


def _adjusted(target: Facts, anti: Facts, adjust: str, with_k_eff: bool) -> Row:
    row: Row = {"electrode": anti["electrode"]}
    if with_k_eff:
        row["k_eff"] = " → ".join(_k_eff(anti).values())
    if adjust == "coupling":
        row["coupling ×"] = f"{anti['coupling_factor']:.4f}"
    if adjust == "mass" or round(target["gamma"], 4) != 1:
        row["modal mass γ"] = f"{target['gamma']:.4f}"
    return row


def _capacitance(name: str, sides: Facts, unit: str) -> Row:
    return {
        "electrode": name,
        "measured at": f"{hz_text(sides['hz'])} Hz" if sides["hz"] else "static",
        **{f"{side}{unit}": f"{sides[side]:.5g}" for side in ("target", "reached")},
        **{f"static {side}{unit}": f"{sides[side]:.5g}" for side in ("before", "after")},
        "static change": _change(sides["before"], sides["after"]),
    }


def _value(target: Facts, side: str) -> str:
    if (parts := target.get(f"{side}_eigenvalue")) is not None:
        return f"{complex(*parts):.6g}".replace("j", "i")
    return hz_text(target[f"{side}_hz"])


def _change(before: float | None, after: float | None) -> str:
    return f"{after / before - 1:+z.3%}".replace("-", "−") if before and after else "–"


def _k_eff(values: Facts) -> dict[str, str]:
    sides = [side for side in ("before", "after") if values.get(f"k_eff_{side}") is not None]
    return {f"k_eff {side}": f"{values[f'k_eff_{side}']:.4f}" for side in sides}


def _outcome(check: Facts) -> str:
    return "passed" if check["passed"] else "FAILED"
