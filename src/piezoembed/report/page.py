"""The order of the report, and the page around it."""

from importlib import resources
from pathlib import Path

from piezoembed.charts.fit_tables import check_rows, check_text, misfit_table
from piezoembed.charts.markup import Markup, records, section, tag
from piezoembed.charts.tables import target_tables, verdict_box
from piezoembed.job.run import Run
from piezoembed.linalg.threads import serial_numpy
from piezoembed.progress import stage
from piezoembed.report.electrical import admittance_sections, coupling_factors
from piezoembed.report.inputs import inputs_section
from piezoembed.report.parameters import causes_section, fit_sections
from piezoembed.report.shapes import mac_section, pictures_section
from piezoembed.report.spectrum import spectrum_section, spillover_section
from piezoembed.updating.drift import Comparison

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_page(run: Run, path: Path) -> None:
    with stage("report"), serial_numpy():
        file = run.job and run.job.file and run.job.file.absolute()
        name = f"{file.parent.name}/{file.name}" if file else "from Python"
        write_html(path, framed("Updated model", name, _sections(run)))


def framed(heading: str, name: str, sections: list[Markup]) -> str:
    """A whole page, which loads nothing from elsewhere."""
    style = resources.files(__package__).joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", f"{name}: {heading.lower()}"),
        tag("style", Markup(style)),
    )
    title = tag("h1", f"{heading} ", tag("span", name))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', title, *sections), lang='en')}\n"


def write_html(path: Path, page: str) -> None:
    path.write_text(page, "utf-8", errors="backslashreplace")


def _sections(run: Run) -> list[Markup]:
    facts = run.to_dict()
    comparison = Comparison.of(run.model, run.updated, run.modes, run.pairing.places)
    measured = target_tables(facts, coupling_factors(run))
    if run.calibration:
        measured = [*misfit_table(facts["fit"]), tag("h3", "What the update then moved"), *measured]
    sections = [verdict_box(facts), section("Measured, nominal and updated", *measured)]
    sections += admittance_sections(run, facts)
    if check := facts["check"]:
        score = tag("p", f"These had no part in the update, and are {check_text(check)}.")
        sections.append(section("Held back", score, *records("", check_rows(check), "listed")))
    if run.pairing.has_shapes:
        sections.append(mac_section(run.pairing))
    sections.append(spillover_section(comparison, facts))
    if run.calibration:
        sections += fit_sections(facts)
    if run.causes:
        sections.append(causes_section(facts["causes"]))
    sections.append(spectrum_section(comparison))
    if run.updated.geometry is not None:
        sections.append(pictures_section(run.updated, facts["targets"]))
    return [*sections, inputs_section(facts, run.job)]
