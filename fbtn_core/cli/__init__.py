"""The ``fbtn`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import fbtn_core as fbtn
from fbtn_core.cli import demo, plugins, solve

BAD_INPUT, INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fbtn", description="Solve convex problems min f(x) + g(x)."
    )
    parser.add_argument("--version", action="version", version=f"fbtn {fbtn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve a built-in problem, with FISTA beside it")
    commands.add_parser("plugins", help="list what is installed, who provides it, and what failed")
    solving = commands.add_parser(
        "solve",
        help="solve the problem that a TOML file describes",
        epilog="exit codes: 0 converged, 1 not converged, 2 bad input",
    )
    solving.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    solving.add_argument(
        "-o", "--output", type=Path, help="write the solution to this .npy or .csv file"
    )
    solving.add_argument("--json", action="store_true", help="print the summary as JSON")
    solving.add_argument(
        "--progress", action="store_true", help="print a row per iteration to standard error"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "solve":
            return solve.run(
                arguments.problem, arguments.output, arguments.json, arguments.progress
            )
        return demo.run() if arguments.command == "demo" else plugins.run()
    except (ValueError, TypeError, OSError, MemoryError, fbtn.BackendError) as error:
        print(f"fbtn: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
