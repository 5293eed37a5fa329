"""The sections on where the model was wrong: the fitted parameters, or the likely causes."""

import numpy as np

from piezoembed.charts import fit_tables
from piezoembed.charts.fit_tables import Facts
from piezoembed.charts.markup import Markup, note, records, section
from piezoembed.charts.style import COLOURS
from piezoembed.charts.svg import Axis, Panel, chart, legend

_ROW = 42


def fit_sections(facts: Facts) -> list[Markup]:
    sections = [_factors_section(facts)]
    if predictions := records("", fit_tables.prediction_rows(facts), "listed"):
        remark = (
            "These are the fitted model's, which the update leaves alone. Their errors come from "
            "those of the factors and from an allowance for the model's own error. A mesh that is "
            "too coarse for the higher modes can exceed it."
        )
        sections.append(section("Modes that were not measured", *predictions, note(remark)))
    return sections


def causes_section(ranking: Facts) -> Markup:
    return section("Likely causes of the misfit", *fit_tables.cause_tables(ranking))


def _factors_panel(parameters: list[Facts]) -> Panel:
    """A row for each, in units of its own prior, so that a bond and a density share one axis."""
    factors, errors, priors = (
        np.array([one[key] for one in parameters]) for key in ("factor", "standard_error", "prior")
    )
    centres, widths = np.log(factors) / priors, 2 * errors / factors / priors
    reach = max(3.0, 1.05 * float((np.abs(centres) + widths).max()))
    deviations = Axis.numbers(-reach, reach, "ln(factor), in standard deviations of its prior")
    rows = Axis(len(parameters) - 0.6, -0.75, "", {})
    panel = Panel(deviations, rows, 10 + _ROW * len(parameters))
    for row, (one, centre, width) in enumerate(zip(parameters, centres, widths, strict=True)):
        panel.box((-2, 2), (row - 0.15, row + 0.15), COLOURS["measured"])
        panel.line([centre - width, centre + width], [row, row], COLOURS["after"], 3)
        panel.dot(centre, row, COLOURS["after"])
        panel.text(-reach, row - 0.3, f"{fit_tables.label(one)} × {one['factor']:.4g}", "start")
    return panel


def _factors_section(facts: Facts) -> Markup:
    parameters, widening = facts["parameters"], facts["fit"]["widening"]
    remark = "A bar nearly as wide as its prior means that the measurements say little about it."
    if widening > 1:
        remark += f" The uncertainties were widened {widening:.3g} times to match the misfit."
    return section(
        "Fitted parameters",
        legend({"measured": "prior, ± 2σ", "after": "fitted, ± 2 standard errors"}),
        chart("Each fitted factor against its prior", _factors_panel(parameters)),
        *fit_tables.factor_table(facts),
        note(remark),
    )
