"""The ``torch-enz`` command."""

import argparse
from collections.abc import Sequence

from .. import __version__
from .._utils._extras import MissingExtraError
from . import _demo, _denoise, _report
from ._console import complain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torch-enz", description="Sparsity by the effective number of nonzeros.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in (("demo", _demo), ("denoise", _denoise), ("report", _report)):
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    arguments = parser.parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (MissingExtraError, OSError, ValueError) as error:
        complain(error)
        return 1
    except KeyboardInterrupt:
        return 130
