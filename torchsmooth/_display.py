"""Small tables for terminals and notebooks."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]


def field_list(rows: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<11}{value}" for name, value in rows)


def text_table(rows: Rows) -> str:
    cells = [[_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(rows: Rows, header: Sequence[str] = ()) -> str:
    def line(row: Sequence[object], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(_text(c))}</{tag}>' for c in row)
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line(header, "th")] if header else []
    lines += [line(row, "td") for row in rows]
    # The classes keep MathJax from reading a label such as "$5 to $9" as a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def _text(cell: object) -> str:
    return f"{cell:.5g}" if isinstance(cell, float) else str(cell)
