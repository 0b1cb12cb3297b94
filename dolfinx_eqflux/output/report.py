"""A headline with labelled lines below it, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

__all__ = ["Line", "as_html", "as_text"]

_LEAST_LABEL_WIDTH = 12
_LEFT = 'style="text-align: left"'  # Notebooks align tables to the right.


@dataclass(frozen=True)
class Line:
    """A labelled value, and the notes that follow it."""

    label: str
    value: str
    notes: tuple[str, ...] = ()


def as_text(headline: str, lines: Sequence[Line]) -> str:
    """The values in a column, and each note on a line of its own."""
    width, rows = max(_LEAST_LABEL_WIDTH, *(len(line.label) + 1 for line in lines)), [headline]
    for line in lines:
        rows += [f"  {line.label:<{width}}{line.value}", *(f"  Note: {n}" for n in line.notes)]
    return "\n".join(rows)


def as_html(headline: str, lines: Sequence[Line]) -> str:
    """The same as a table."""
    rows = [f'<tr><th colspan="2" {_LEFT}>{escape(headline)}</th></tr>']
    for line in lines:
        for cells in [(line.label, line.value), *(("Note", note) for note in line.notes)]:
            rows.append("<tr>" + "".join(f"<td {_LEFT}>{escape(c)}</td>" for c in cells) + "</tr>")
    return "\n".join(["<table>", *rows, "</table>"])
