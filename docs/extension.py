"""What the site needs beyond Sphinx: pages for the demos, formulas as SVG, and links from names."""

import ast
import re
from html import escape
from pathlib import Path

import ziamath
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import basix_alfeld

DOCS = Path(__file__).parent
FONT_SIZE = 16  # of ziamath's drawing, which is then scaled with the text
PUBLIC_NAME = re.compile(
    rf"(?:ba\.|basix_alfeld\.)?({'|'.join(basix_alfeld.__all__)})(?:\(.*)?", re.S
)

DEMO_PAGE = """\
# {title}

![{title}](../{name}.png)

{text}

## The program

{{download}}`demo_{name}.py <../../demos/demo_{name}.py>` needs no other file.

```sh
mpiexec -n 2 python demo_{name}.py
```

```{{literalinclude}} ../../demos/demo_{name}.py
:start-at: import argparse
```
"""


def write_demo_pages(app: Sphinx) -> None:
    """A demo's docstring is its title and then its text, in Markdown."""
    (DOCS / "demos").mkdir(exist_ok=True)
    for source in (DOCS.parent / "demos").glob("demo_*.py"):
        title, text = ast.get_docstring(ast.parse(source.read_text())).split("\n\n", 1)
        name = source.stem.removeprefix("demo_")
        (DOCS / "demos" / f"{name}.md").write_text(
            DEMO_PAGE.format(title=title, name=name, text=text)
        )


def link_demo_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """A link to a demo's source, which works in the repository, leads to its page on the site."""
    source[0] = re.sub(r"\]\(\.\./demos/demo_(\w+)\.py\)", r"](demos/\1.md)", source[0])


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Make code such as `ba.refine(msh)` a link to the reference."""
    for code in list(doctree.findall(nodes.literal)):
        name = PUBLIC_NAME.fullmatch(code.astext())
        if name and not isinstance(
            code.parent, nodes.reference | nodes.title | addnodes.pending_xref
        ):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"basix_alfeld.{name[1]}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def drawn(tex: str, is_inline: bool) -> str:
    """A formula as SVG, which needs no script, font or network."""
    svg = ziamath.Latex(" ".join(tex.split()), size=FONT_SIZE, inline=is_inline).svg()
    _, top, width, height = map(float, re.search(r'viewBox="(.*?)"', svg)[1].split())
    style = f"width:{width / FONT_SIZE:.3f}em;vertical-align:{-(top + height) / FONT_SIZE:.3f}em"
    start = f'<svg class="formula" role="img" aria-label="{escape(tex)}" style="{style}"'
    svg = re.sub(r' (width|height)="[^"]*"', "", svg, count=2).replace("<svg", start, 1)
    return svg.replace('"black"', '"currentColor"')


def visit_inline(translator, node: nodes.math) -> None:
    translator.body.append(drawn(node.astext(), is_inline=True))
    raise nodes.SkipNode


def visit_display(translator, node: nodes.math_block) -> None:
    """Parts that \\qquad separates may wrap on a narrow screen."""
    parts = (drawn(part, is_inline=False) for part in node.astext().split(r"\qquad"))
    translator.body.append(f'<p class="display">{" ".join(parts)}</p>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    ziamath.config.svg2 = False  # with shared glyphs, one formula's would clash with another's
    ziamath.config.precision = 3
    app.add_html_math_renderer("svg", (visit_inline, None), (visit_display, None))
    app.connect("builder-inited", write_demo_pages)
    app.connect("source-read", link_demo_pages)
    app.connect("doctree-read", link_public_names)
