"""What the HTML pages share: the frame, the tables and the wording of figures."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from importlib import resources
from string import Template
from typing import NamedTuple

LISTED = 15  # Rows in a table of the largest or the worst.
_CHANGES_SHOWN = 4  # Further changes are folded away, so that the map stays near the top.


class LinkRow(NamedTuple):
    """A row that leads to its links on the map. The first link's figures are shown."""

    links: Sequence[int]
    cells: Sequence[str]
    view: str = ""  # The title of a view to switch to.


def fill(
    title: str,
    facts: Mapping[str, str],
    notes: Iterable[str],
    left: str,
    right: str,
    top: str = "",
    warnings: Iterable[str] = (),
    byline: str = "",
) -> str:
    """Fill in the page's template. `left`, `right` and `top` are HTML, and the other arguments are text."""
    template, *scripts = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("report.html", "map.js", "gestures.js", "address.js", "finder.js")
    )
    return Template(template).substitute(
        title=escape(title),
        byline=f'<p id="byline">{escape(byline)}</p>' if byline else "",
        warnings="".join(
            f'<p class="warning" role="alert">{escape(warning)}</p>' for warning in warnings
        ),
        facts="".join(
            f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>"
            for name, value in facts.items()
        ),
        notes="".join(f"<li>{escape(note)}</li>" for note in notes),
        top=top,
        left=left,
        right=right,
        script="\n".join(scripts),
    )


def made_at() -> str:
    """Say when a page is made, as in "made on 2027-01-02 at 06:40 UTC"."""
    return f"made on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC"


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def folded(summary: str, html: str) -> str:
    """Return HTML that shows only when the reader opens its summary."""
    return f"<details><summary>{escape(summary)}</summary>{html}</details>"


def changes(title: str, lines: Sequence[str] | None) -> str:
    """Return the section on a run's changes. `lines` is None for a result that did not record them."""

    def bullets(items: Sequence[str]) -> str:
        return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"

    if lines is None:
        body = "<p>Unknown: this result was written before changes were recorded.</p>"
    elif not lines:
        body = "<p>No table of changes, edit of the links or multiplier of the trips.</p>"
    else:
        body = bullets(lines[:_CHANGES_SHOWN])
        if rest := lines[_CHANGES_SHOWN:]:
            body += folded("The other changes", bullets(rest))
    return f'<section class="changes">{heading(title)}{body}</section>'


def table(name: str, header: Sequence[str], *rows: Sequence[str] | LinkRow) -> str:
    """Return an HTML table with the id `name`. A LinkRow gets a button that leads to its links."""

    def line(row: Sequence[str] | LinkRow) -> str:
        if not isinstance(row, LinkRow):
            return "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>"
        first, *cells = map(escape, row.cells)
        return (
            f'<tr data-links="{" ".join(map(str, row.links))}" data-view="{escape(row.view)}">'
            f"<td><button>{first}</button></td>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        )

    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    return f'<div class="wide"><table id="{name}"><tr>{head}</tr>{"".join(map(line, rows))}</table></div>'


def number(value: float | None, form: str = ",.0f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def gap(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1e}"


def status(value: str) -> str:
    return value.replace("_", " ")
