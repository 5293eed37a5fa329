"""The ``piezoembed`` command: arguments in, exit status out."""

import argparse
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence

from piezoembed import __version__
from piezoembed.cli import commands
from piezoembed.cli.output import plain
from piezoembed.errors import InputError, PiezoEmbedError


def build_parser() -> argparse.ArgumentParser:
    """Each module of `commands` gives its docstring, ``add_arguments`` and ``run``."""
    parser = argparse.ArgumentParser(
        prog="piezoembed",
        description="Move measured frequencies into an FE model, and leave all other modes alone.",
        epilog="Exit status: 0 success, 1 a failed check or solve, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        command = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page has no μ or Θ
    arguments = build_parser().parse_args(argv)
    from piezoembed.cli.messages import showing_messages

    try:
        with showing_messages(arguments.quiet):
            return int(arguments.run(arguments))
    except InputError as error:
        return _fail(str(error), 2)
    except PiezoEmbedError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; --backend amg needs the least", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails
        return 1


def _fail(message: str, status: int) -> int:
    print(f"error: {plain(message)}", file=sys.stderr)
    return status
