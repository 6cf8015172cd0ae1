"""The `covstream` command: picks a subcommand and turns a user's mistake into one line."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from covstream import __version__
from covstream.errors import CovstreamError, printable

# Each command is a module here with `configure(parser)` and `run(args) -> int`. Only the chosen
# one is imported, so that `watch` does not load Numba.
COMMANDS = {
    "run": "run the worker",
    "demo": "run a broker, a worker, a feed and the web page",
    "broker": "run Apache Kafka on loopback",
    "send": "produce a file's rows to the input topic",
    "compute": "print a file's snapshots, with no broker",
    "score": "print a file's anomaly scores and incidents, with no broker",
    "watch": "show the output topic live",
    "serve": "serve the latest snapshots over HTTP, and as Prometheus gauges",
    "calibrate": "build a conformal calibration table from past data",
    "reset": "forget one stream",
    "state": "export an application's state to a file, or import one",
    "dead-letters": "list dead letters, or send them again",
}


class _Help(argparse.HelpFormatter):
    def add_usage(
        self, usage: str | None, actions: Iterable[Any], groups: Any, prefix: str | None = None
    ) -> None:
        """The optional flags are listed below by purpose, so the usage line leaves them out."""
        actions = list(actions)
        shown = [action for action in actions if action.required or not action.option_strings]
        if len(actions) > len(shown) + 2:  # more than --help and --version
            shown.append(argparse.Action([], "FLAG", nargs="*", metavar="FLAG"))
        super().add_usage(usage, shown, [], prefix)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=_Help, **options)

    def error(self, message: str) -> NoReturn:
        raise CovstreamError(f"{message} (see {self.prog} --help)")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="covstream", description="Streaming covariance on Apache Kafka.")
    parser.add_argument("--version", action="version", version=f"covstream {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv and argv[0] == name:
            module = importlib.import_module(f"covstream.cli.{name.replace('-', '_')}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if argv is None:  # this process is the command
        # Collecting the objects that Numba makes, as it loads and at the exit, only takes time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
        code: int = args.run(args)
        sys.stdout.flush()
    except CovstreamError as error:
        print(f"covstream: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`; keep the exit-time flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code
