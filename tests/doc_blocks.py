"""Runs the code blocks of a page. ``python -m tests.doc_blocks`` redraws the manual's pictures."""

import contextlib
import importlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib

from fbtn_core.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("plugins/*/README.md")),
]
_BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def run_page(page, needs=importlib.import_module):
    """In the working folder: a block with a title is a file, and Python blocks share names."""
    matplotlib.use("Agg")
    names = {"__name__": "__main__"}
    for language, title, text in _BLOCK.findall(page.read_text(encoding="utf-8")):
        code = re.sub(r'--8<-- "(.*)"', lambda match: (ROOT / match[1]).read_text(), text)
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            if "import torch\n" in code:
                needs("torch")
            exec(compile(code, page.name, "exec"), names)
        else:
            assert language == "sh", f"{page.name} has a block that nothing runs"
            for line in code.splitlines():
                _run_command(shlex.split(line, comments=True))


def _run_command(words):
    if words[0] == "fbtn":
        assert main(words[1:]) == 0
    elif words[0] == "make":
        assert " ".join(words) in (ROOT / ".ci/run").read_text()
    else:
        assert words[:2] == ["pip", "install"]  # .ci/check_install runs these


if __name__ == "__main__":
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs/img")
