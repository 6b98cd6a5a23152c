"""``python -m benchmarks [NAME ...]``: prints Markdown tables, and saves plots."""

import argparse
import importlib
from pathlib import Path

from threadpoolctl import threadpool_limits

import fbtn_core as fbtn
from benchmarks import families
from benchmarks.data import MissingData
from fbtn_core.backends.numpy_backend import NumpyBackend

REPORTS = (
    "scaling",
    "conformance",
    "matrix_models",
    "estimators",
    "concave",
    "portfolios",
    "cluster",
)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Public data is found through FBTN_DATA."
    )
    known = [*families.FAMILIES, *REPORTS]
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{', '.join(known)}; all the families by default"
    )
    parser.add_argument(
        "--threads", type=int, default=1, help="BLAS threads; 0 for all (default 1)"
    )
    parser.add_argument("--backend", help="FBTN's backend, such as cupy")
    parser.add_argument("--case", default="", help="run only the cases whose name contains this")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument(
        "--no-kernels", action="store_true", help="as if installed without a compiler"
    )
    parser.add_argument(
        "--baselines",
        choices=("none", "first", "all"),
        default="all",
        help="the cases of each family on which Algorithm 1 and FISTA run too",
    )
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    fbtn.get_prox("l1")  # loads the plugins, which happens once per process
    settings = {"backend": arguments.backend} if arguments.backend else {}
    if arguments.no_kernels:
        settings = {"backend": NumpyBackend(kernels=False)}
    with threadpool_limits(arguments.threads or None):
        for name in arguments.names or families.FAMILIES:
            try:
                if name in REPORTS:
                    importlib.import_module(f"benchmarks.{name}").report()
                else:
                    plan = families.Plan(
                        settings, arguments.baselines, arguments.case, arguments.alone
                    )
                    families.run(name, arguments.output, plan)
            except MissingData as missing:
                print(f"the rest of {name} is skipped: it {missing}")


if __name__ == "__main__":
    main()
