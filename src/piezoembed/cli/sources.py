"""The arguments that say which model a command works on."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from piezoembed.doubts import repeat
from piezoembed.errors import InputError

if TYPE_CHECKING:
    from piezoembed.job import Job
    from piezoembed.model import Model

_MATRIX_OPTIONS = ("dofs", "mass_name", "stiffness_name", "mass_scale", "stiffness_scale")
_NOT_FOR_A_JOB = ("case", "assemble_with", "dialect", "mass", "stiffness", *_MATRIX_OPTIONS)


def add_source(parser: argparse.ArgumentParser, kinds: str = "a job, deck or saved model") -> None:
    parser.add_argument("source", nargs="?", type=Path, metavar="SOURCE", help=kinds)
    add_case(parser)
    parser.add_argument(
        "--electrode",
        action="append",
        default=[],
        metavar="NAME=STATE",
        help="make an electrode grounded or floating; may be repeated",
    )
    parser.add_argument(
        "--rigid-modes", type=int, metavar="N", help="how many modes are rigid, if that is in doubt"
    )
    parser.add_argument(
        "--solve-again", action="store_true", help="use none of the results that a run has kept"
    )
    parser.add_argument(
        "--assemble-with",
        choices=["calculix"],
        help="let ccx assemble the deck: for shells, beams, contact and preload",
    )
    parser.add_argument(
        "--dialect",
        choices=["abaqus", "calculix"],
        type=str.lower,
        help="the program that an .inp deck is for; by default its keywords tell",
    )
    matrices = parser.add_argument_group("matrix files, in place of SOURCE")
    for role, letter in (("mass", "M"), ("stiffness", "K")):
        matrices.add_argument(f"--{role}", type=Path, metavar="FILE", help=f"holds {letter}")
        matrices.add_argument(f"--{role}-name", metavar="NAME", help=f"{letter}'s name in the file")
        matrices.add_argument(
            f"--{role}-scale", type=float, metavar="X", help=f"multiplies {letter}"
        )
    matrices.add_argument("--dofs", type=Path, metavar="MAP", help="names the rows")


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--case", metavar="NAME", help="one case, from the folder of a batch")


def add_nominal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nominal", action="store_true", help="take a job's model without its measurements"
    )


def add_circuits(parser: argparse.ArgumentParser) -> None:
    """They share one list, which keeps the order of a ladder's elements."""
    shared: dict[str, Any] = {
        "dest": "shunt",
        "action": "append",
        "default": [],
        "metavar": "CIRCUIT",
    }
    parser.add_argument(
        "--shunt", help="such as top:R=35k or top:R=1e4,L=2.5,parallel; may be repeated", **shared
    )
    parser.add_argument(
        "--series",
        type=lambda text: ("series", text),
        help="the next element of a ladder from the source to an electrode, such as top:L=1m,R=2",
        **shared,
    )
    parser.add_argument(
        "--parallel",
        type=lambda text: ("parallel", text),
        help="the same, from the line to ground, such as top:C=400p for a cable",
        **shared,
    )


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        metavar="B",
        help="auto (the default), pardiso, rslab, cholmod, superlu, amg or slepc",
    )


def source_files(arguments: argparse.Namespace) -> list[Path]:
    """Those that the arguments name, and those that a job among them names."""
    named = [getattr(arguments, name) for name in ("source", "mass", "stiffness", "dofs")]
    job = None
    with suppress(InputError):  # loading it will say so, after the checks of the options
        job = _job_of(arguments)
    return [*filter(None, named), *(path for *_, path in (job.files() if job else ()))]


def load_source(arguments: argparse.Namespace) -> "Model":
    from piezoembed.io.matrices import load_matrices
    from piezoembed.job.load import load
    from piezoembed.model.checks import rigid_count

    given = vars(arguments)
    options = {name: given[name] for name in _MATRIX_OPTIONS if given[name] is not None}
    files = [file for file in (arguments.mass, arguments.stiffness) if file]
    if (files or options) if arguments.source else len(files) != 2:
        raise InputError("give either SOURCE, or both --mass and --stiffness with their options")
    if files and arguments.case is not None:
        raise InputError("--case needs the folder of a batch as SOURCE")
    if files and arguments.assemble_with:
        raise InputError("--assemble-with needs a deck as SOURCE")
    if files and arguments.dialect:
        raise InputError("--dialect needs a deck as SOURCE")
    states = _states(arguments)
    rigid = rigid_count(arguments.rigid_modes)
    if arguments.source:
        model = load(
            arguments.source,
            case=arguments.case,
            assemble_with=arguments.assemble_with,
            dialect=arguments.dialect,
        )
    else:
        model = load_matrices(*files, **options)
    model = _as_asked(model, states, arguments)
    return model if rigid is None else model.with_rigid_modes(rigid)


def load_updated(arguments: argparse.Namespace) -> tuple["Model", str]:
    """As `load_source`, but a job with measurements is run first. Also the backend to use.

    The measurements belong to the job's states of the electrodes, so --electrode comes after.
    """
    job = _job_of(arguments)
    if job is None and arguments.nominal:
        raise InputError("--nominal needs a job as SOURCE; any other model is taken as it is")
    backend = arguments.backend or (job.solve.backend if job else "auto")
    if job is None or arguments.nominal or not job.has_measurements:
        return load_source(arguments), backend
    from piezoembed.runner import run_job

    states = _states(arguments)
    if arguments.rigid_modes is not None:
        job = job.replace(solve=job.solve.given() | {"rigid_modes": arguments.rigid_modes})
    result = run_job(job, backend=backend)
    repeat(result.warnings)
    return _as_asked(result.updated, states, arguments), backend


def _as_asked(model: "Model", states: dict[str, str], arguments: argparse.Namespace) -> "Model":
    return (model.with_kept(None) if arguments.solve_again else model).with_electrodes(states)


def _job_of(arguments: argparse.Namespace) -> "Job | None":
    """None also with options that do not suit a job, which `load_source` then refuses."""
    from piezoembed.io.formats import Kind, recognise
    from piezoembed.job import Job

    source, given = arguments.source, vars(arguments)
    if not source or source.is_dir() or any(given[name] is not None for name in _NOT_FOR_A_JOB):
        return None
    is_job = recognise(source, Kind.JOB, Kind.DECK, Kind.MODEL).kind is Kind.JOB
    return Job.read(source) if is_job else None


def _states(arguments: argparse.Namespace) -> dict[str, str]:
    states = {}
    for setting in arguments.electrode:
        name, equals, state = setting.rpartition("=")
        if not equals:
            raise InputError(f"--electrode {setting}: write NAME=floating or NAME=grounded")
        states[name] = state.lower()
    return states
