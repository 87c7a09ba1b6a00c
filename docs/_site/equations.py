"""A MkDocs hook that typesets equations while the site is built, so that no script is needed.

LaTeX between dollar signs becomes MathML. The plain-text notation of the docstrings, such as
``Σ_{k≤i} w_kj ξ^μ``, gets real subscripts and superscripts.
"""

import html
import logging
import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.equations")

LATEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

# A name in snake_case is left alone: either the symbol is one character, or the index is i, j or k.
SYMBOL = r"(?:(?<=[^\x00-\x7f])|(?<=\))|(?<=[A-Za-z])(?<![A-Za-z_]{2}))"
INDEX = rf"{SYMBOL}_(?:\{{[^{{}}]*\}}|[A-Za-z0-9μν]+(?![A-Za-z_]))|(?<=[a-z])_[ijk]{{1,2}}(?!\w)"
EXPONENT = r"(?<=\S)\^(?:\{[^{}]*\}|\([^()]*\)|[^\W_]+)"


class _Script(InlineProcessor):
    """Turn ``_ij`` into a subscript and ``^μ`` into a superscript."""

    def handleMatch(self, match: re.Match[str], data: str) -> tuple[Element, int, int]:
        mark, text = match[0][0], match[0][1:]
        element = Element("sub" if mark == "_" else "sup")
        text = text[1:-1] if text[0] in "{(" else text
        element.text, _, inner = text.partition("_")
        if inner:  # as in Σ_{k∈V_i}
            SubElement(element, "sub").text = inner
        return element, match.start(), match.end()


class _Scripts(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # After code, LaTeX and links, and before emphasis could take the underscores.
        md.inlinePatterns.register(_Script(f"{INDEX}|{EXPONENT}", md), "scripts", 75)


def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(_Scripts())


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        result = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", result):
            log.warning("%s: cannot typeset %s in %s", page.file.src_uri, unknown[0], latex)
        return f'<{tag} class="math">{result}</{tag}>'

    return LATEX.sub(mathml, content)
