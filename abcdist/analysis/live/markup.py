"""HTML and SVG in which everything is text, unless it was made here."""

from __future__ import annotations

import html

from abcdist.analysis.text import Table, escaped


class Markup(str):
    """What `tag` has made, and so need not be escaped again."""


def tag(name: str, *children: str, **attributes: object) -> Markup:
    """In an attribute's name, ``_`` stands for ``-``, and ``kind`` for ``class``."""
    names = ("class" if key == "kind" else key.replace("_", "-") for key in attributes)
    values = (f"{v:.1f}" if isinstance(v, float) else str(v) for v in attributes.values())
    pairs = "".join(f' {key}="{html.escape(v)}"' for key, v in zip(names, values, strict=True))
    return Markup(f"<{name}{pairs}>{joined(*children)}</{name}>")


def joined(*parts: str) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else _text(part) for part in parts))


def table(stated: Table) -> Markup:
    def row(cell: str, texts: list[str]) -> Markup:
        kinds = ("words" if column in stated.words else "" for column in range(len(texts)))
        return tag("tr", *(tag(cell, t, kind=k) for t, k in zip(texts, kinds, strict=True)))

    body = tag("tbody", *(row("td", list(each)) for each in stated.rows))
    grid = tag("table", tag("thead", row("th", list(stated.header))), body)
    return tag("div", tag("h3", stated.title), tag("div", grid, kind="scroll"), kind="table")


def _text(text: str) -> str:
    return "\n".join(map(escaped, text.split("\n")))
