"""``fbtn plugins``: what is installed, who provides it, and what failed."""

from collections import defaultdict
from textwrap import fill

from fbtn_core.backends import compiled
from fbtn_core.registry import discover


def run() -> int:
    registry = discover()
    offers: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for kind, entries in registry.entries.items():
        for name, entry in entries.items():
            offers[entry.provider][kind].append(name)
    for provider, kinds in offers.items():
        print(provider)
        for kind, names in kinds.items():
            print(
                fill(
                    ", ".join(sorted(names)),
                    96,
                    initial_indent=f"  {kind + 's:':<19}",
                    subsequent_indent=" " * 21,
                )
            )
    built = (
        "built" if compiled.AVAILABLE else "not built; reinstall with a C compiler for full speed"
    )
    print(f"\ncompiled kernels: {built}")
    for problem in registry.problems:
        print(f"problem: {problem}")
    return 0
