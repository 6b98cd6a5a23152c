"""The ``fbtn`` command."""

import argparse
import sys
from collections.abc import Sequence

import fbtn_core as fbtn
from fbtn_core.cli import demo, plugins

BAD_INPUT, INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fbtn", description="Solve convex problems min f(x) + g(x).")
    parser.add_argument("--version", action="version", version=f"fbtn {fbtn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve a built-in problem, with FISTA beside it")
    commands.add_parser("plugins", help="list what is installed, who provides it, and what failed")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        return demo.run() if arguments.command == "demo" else plugins.run()
    except (ValueError, TypeError, OSError, MemoryError, fbtn.BackendError) as error:
        print(f"fbtn: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
