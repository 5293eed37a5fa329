"""List a model's lowest modes, those near a frequency, or all in a band."""

import argparse
from typing import TYPE_CHECKING, Any

from piezoembed.cli import tables
from piezoembed.cli.output import add_strict, print_facts, print_json, print_table
from piezoembed.cli.sources import add_backend, add_source, load_source

if TYPE_CHECKING:
    from piezoembed.model import Model, Modes

_UNCERTAIN = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument("-n", "--count", type=int, default=10, metavar="N", help="how many (10)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--near-hz", type=float, metavar="HZ", help="the modes nearest to this")
    where.add_argument(
        "--band", nargs=2, type=float, metavar=("FROM", "TO"), help="all modes between, whatever -n"
    )
    parser.add_argument("--no-count", action="store_true", help="skip the check for missed modes")
    parser.add_argument(
        "--coupling",
        nargs="?",
        const="",
        metavar="ELECTRODE",
        help="list each mode's k_eff; a device with two electrodes needs no name",
    )
    parser.add_argument(
        "--effective-mass", action="store_true", help="list each mode's mass along x, y and z"
    )
    add_strict(parser)
    add_backend(parser)
    parser.add_argument("--driver", default="auto", metavar="D", help="auto, arpack or lanczos")


def run(arguments: argparse.Namespace) -> int:
    from piezoembed.job.summary import describe_model, describe_modes
    from piezoembed.response import effective_masses

    model = load_source(arguments)
    modes, coupling = _solve(model, arguments)
    facts = describe_model(model) | describe_modes(modes) | coupling
    facts["kept"] = modes.kept
    facts["warnings"] += [one.to_dict() for one in modes.warnings]
    if arguments.effective_mass and len(modes):
        masses = effective_masses(model, modes).T.tolist()
        facts["effective_mass"] = dict(zip("xyz", masses, strict=True))
    if arguments.json:
        print_json(facts)
    else:
        lines = tables.model_facts(facts) | tables.solver_facts(facts)
        if modes.kept:
            lines["solver"] = f"none now; the modes are kept from the run ({lines['solver']})"
        print_facts(lines)
        if len(modes):
            _print_modes(facts)
    return int(arguments.strict and bool(facts["warnings"]))


def _solve(model: "Model", arguments: argparse.Namespace) -> tuple["Modes", dict[str, Any]]:
    """The modes and, if asked for, their coupling factors from the same factorization."""
    from piezoembed.response.kept import kept_modes
    from piezoembed.response.participation import coupling_factors, solved_coupling_factors
    from piezoembed.response.ports import Ports, chosen_electrode
    from piezoembed.solve import ModalSolver, expected_count, solve_modes

    band, near_hz, driver = arguments.band, arguments.near_hz, arguments.driver
    count, backend = None if band else arguments.count, arguments.backend or "auto"
    name = (
        None if arguments.coupling is None else chosen_electrode(model, arguments.coupling or None)
    )
    options = {
        "near_hz": near_hz,
        "band_hz": band,
        "backend": backend,
        "driver": driver,
        "check_complete": not arguments.no_count,
    }
    kept = kept_modes(model, count, **options)
    if name is None:
        return solve_modes(model, count, **options) if kept is None else kept, {}
    ports = Ports.of(model, name, name)
    if kept:
        factors = coupling_factors(model, kept, name, backend=backend).tolist()
        return kept, {"k_eff": factors, "k_eff_electrode": name}
    lowest = expected_count(count, band)
    with ModalSolver(model, backend, driver=driver, lowest=lowest) as solver:
        found = solver.find_band(band) if band else solver.find(count, near_hz=near_hz)
        factors = solved_coupling_factors(solver, found, ports).tolist() if len(found) else []
        modes = found if arguments.no_count else solver.confirm()
        if modes.eigenvalues.tolist() != found.eigenvalues.tolist():  # the count found more
            factors = solved_coupling_factors(solver, modes, ports).tolist()
    return modes, {"k_eff": factors, "k_eff_electrode": name}


def _print_modes(facts: dict[str, Any]) -> None:
    columns = {
        "mode": [number or "?" for number in facts["mode_numbers"]],
        "Hz": [
            "0 (rigid)" if rigid else tables.hz(hz)
            for hz, rigid in zip(facts["frequencies_hz"], facts["rigid"], strict=True)
        ],
        "backward error": [f"{error:.0e}" for error in facts["backward_errors"]],
    }
    if max(uncertainties := facts["uncertainties"] or [0]) > _UNCERTAIN:
        columns["uncertainty of μ"] = [f"{one:.0e}" for one in uncertainties]
    if "eigenvalues" in facts:
        columns["μ"] = [f"{complex(*value):.8g}" for value in facts["eigenvalues"]]
    if "k_eff" in facts:
        columns[f"k_eff on {facts['k_eff_electrode']}"] = [f"{k:.4f}" for k in facts["k_eff"]]
    largest = max(map(max, facts.get("effective_mass", {}).values()), default=0)
    for axis, masses in facts.get("effective_mass", {}).items():
        title = f"mass along {axis}" + (", kg" if facts.get("unit") else "")
        columns[title] = [f"{mass:.4g}" if mass > 1e-12 * largest else "0" for mass in masses]
    print_table(list(columns), zip(*columns.values(), strict=True))
