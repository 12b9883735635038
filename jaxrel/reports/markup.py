"""HTML in which all text is escaped as it goes in. The page loads nothing, and runs nothing."""

import html
from collections.abc import Iterable, Sequence

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: .6rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #c8ced6; }
h3 { font-size: 1rem; margin-bottom: .3rem; }
h2, h3 { break-after: avoid; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.1rem .2rem 0;
         border-bottom: 1px solid #e3e7ec; overflow-wrap: break-word; }
thead th { border-bottom: 1.5px solid #8892a0; }
tbody th { font-weight: 500; max-width: 16rem; }
table, tr, figure, .verdict { break-inside: avoid; }
figure { margin: 1.2rem 0; }
img { max-width: 100%; }
figcaption, .note { color: #4d5866; font-size: .9rem; }
.verdict { padding: .6rem .9rem; border: 1px solid; border-left-width: .45rem; margin: .8rem 0; }
.good { border-color: #2e7d32; } .bad { border-color: #c62828; } .open { border-color: #b26a00; }
@page { margin: 18mm; }
@media print { body { font-size: 10pt; margin: 0; padding: 0; max-width: none; }
               img { max-height: 85mm; } .wide { overflow-x: visible; } }
"""


class Html(str):
    """Text that is markup already."""


def tag(name: str, *children: str, kind: str = "") -> Html:
    """An element of the class `kind`. Children that are not `Html` are escaped."""
    inside = "".join(x if isinstance(x, Html) else html.escape(x) for x in children)
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{inside}</{name}>")


def table(rows: Iterable[Sequence[str]], heading: Sequence[str] = ()) -> Html:
    """The first cell of each row is its heading."""
    head = tag("thead", tag("tr", *(tag("th", x) for x in heading))) if heading else ""
    body = (tag("tr", tag("th", first), *(tag("td", x) for x in rest)) for first, *rest in rows)
    return tag("div", tag("table", head, tag("tbody", *body)), kind="wide")


def figure(source: str, caption: str) -> Html:
    """`source` is a data URL. As an image, nothing in a drawing can act on the page."""
    image = Html(f'<img src="{html.escape(source)}" alt="{html.escape(caption)}">')
    return tag("figure", image, tag("figcaption", caption))


def page(title: str, parts: Iterable[str]) -> str:
    """The whole document."""
    settings = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    )
    head = tag("head", settings, tag("title", title), tag("style", Html(_STYLE)))
    return (
        f'<!DOCTYPE html>\n<html lang="en">{head}{tag("body", tag("h1", title), *parts)}</html>\n'
    )
