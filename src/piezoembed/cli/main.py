"""The ``piezoembed`` command: arguments in, exit status out."""

import argparse
import importlib
import pkgutil
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from piezoembed import __version__
from piezoembed.cli import commands
from piezoembed.cli.output import plain
from piezoembed.cli.signals import Terminated, unwinding_on_signals
from piezoembed.cli.streams import guarded_streams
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
    try:
        with guarded_streams():
            arguments = build_parser().parse_args(argv)
            from piezoembed.cli.messages import showing_messages

            with unwinding_on_signals(), showing_messages(arguments.quiet):
                return int(arguments.run(arguments))
    except InputError as error:
        return _fail(str(error), 2)
    except PiezoEmbedError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; PIEZOEMBED_MEMORY_GB tells the solver how much it may use", 1)
    except Terminated as cause:
        status = _fail("terminated", 128 + cause.args[0])
        signal.raise_signal(cause.args[0])  # so that a scheduler sees how the process ended
        return status
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        return 1


def _fail(message: str, status: int) -> int:
    with suppress(OSError):  # standard error may be on the same full disk
        print(f"error: {plain(message)}", file=sys.stderr)
    return status
