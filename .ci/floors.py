"""Prints the lowest declared version of every dependency of every package, as pins for pip."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]

pins = set()
for file in [ROOT / "pyproject.toml", *ROOT.glob("plugins/*/pyproject.toml")]:
    project = tomllib.loads(file.read_text(encoding="utf-8"))["project"]
    extras = project.get("optional-dependencies", {})
    extras.pop("cuda12", None)  # it has the same files as cuda13
    for requirement in sum(extras.values(), project["dependencies"]):
        declared = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)
        if declared is None:
            raise SystemExit(f"{file} declares {requirement}, which is not NAME>=VERSION")
        if not declared[1].startswith("fbtn"):
            pins.add("==".join(declared.groups()))
print(*sorted(pins), sep="\n")
