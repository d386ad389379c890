"""Arguments, and the turning of errors into messages."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence

import jax

from .. import __version__
from . import demo, reproduce, solve


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="cosmiht", description="Sparse recovery in JAX.")
    parser.add_argument("--version", action="version", version=f"cosmiht-jax {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, module in (("demo", demo), ("reproduce", reproduce), ("solve", solve)):
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
        try:
            return options.run(options)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not (
                isinstance(error, MemoryError) or re.search("(?i)memory|EXHAUSTED", str(error))
            ):
                raise
            _say("error: there is not enough memory. Use a smaller problem, or fewer signals.")
            return 2
        except (ImportError, OSError, TypeError, ValueError) as error:
            _say(f"error: {error}")
            return 2
        except KeyboardInterrupt:
            _say("interrupted")
            return 130


def _say(message: str) -> None:
    print(f"cosmiht: {message}", file=sys.stderr)
