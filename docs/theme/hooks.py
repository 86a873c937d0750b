"""What MkDocs needs to build a site that works offline from pages that also read as Markdown."""

import html
import logging
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()\.\./[^)# ]+")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_TAG = re.compile(r"\\tag\{(\w+)\}")
# Browsers misdraw the converter's bar, norm and tilde.
_MENDED = {
    "&#x000AF;": '<mo stretchy="false">&#x002C9;</mo>',
    "&#x02016;": "<mi>&#x02016;</mi>",
    "&#x0007E;": "<mo>&#x0223C;</mo>",
}
_LOG = logging.getLogger("mkdocs.hooks")


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Copy into the site the scenarios and notebooks that a page links to."""
    folder = Path(config.docs_dir, page.file.src_uri).parent

    def copied(link: re.Match[str]) -> str:
        target = (folder / link[0]).resolve()
        if target.is_relative_to(config.docs_dir) or not target.is_file():
            return link[0]
        place = target.relative_to(_ROOT).as_posix()
        if files.get_file_from_path(place) is None:
            files.append(File.generated(config, place, abs_src_path=str(target)))
        return os.path.relpath(Path(config.docs_dir, place), folder)

    return _LINK.sub(copied, markdown)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Typeset LaTeX as MathML, which browsers draw with no script."""

    def typeset(equation: re.Match[str]) -> str:
        latex, inline = html.unescape(equation[2]), equation[1] == "span"
        source = _TAG.sub("", latex).replace("{aligned}", "{align*}")
        markup = convert(source, display="inline" if inline else "block")
        for symbol, drawn in _MENDED.items():
            markup = re.sub(rf"<m[oi][^>]*>{symbol}</m[oi]>", drawn, markup)
        if unknown := re.search(r"\\[a-zA-Z]+", markup):
            _LOG.warning("%s: cannot typeset %s", page.file.src_uri, unknown[0])
        if inline:
            return markup
        tag = _TAG.search(latex)
        number = f'<span id="equation-{tag[1]}">({tag[1]})</span>' if tag else ""
        return f'<div class="equation"><div>{markup}</div>{number}</div>'

    return _EQUATION.sub(typeset, content)
