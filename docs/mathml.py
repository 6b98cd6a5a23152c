"""A Markdown extension that renders formulas to MathML, so the site needs no outside script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _rendered(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")


class _Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_rendered, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "mathml", 0)


def makeExtension(**settings: Any) -> MathML:
    return MathML(**settings)
