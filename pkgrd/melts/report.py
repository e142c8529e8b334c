"""properties.csv, and report.html: one page that needs no other file."""

import base64
import io
from dataclasses import astuple
from html import escape
from itertools import groupby

from matplotlib.figure import Figure

from pkgrd import __version__
from pkgrd.melts.batch import REPORT_NAME, TABLE_NAME
from pkgrd.melts.results import COLUMNS, Findings, Row
from pkgrd.outputs.result_files import write_rows, writing
from pkgrd.text import with_error

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .2rem .7rem; border-bottom: 1px solid #ddd; }
td:nth-child(n+2):nth-child(-n+5) { white-space: nowrap; }
td:last-child { color: #666; font-size: 85%; }
td.warning { color: #a40; }
div { overflow-x: auto; }
img { max-width: 100%; }
"""
HEADER = ("quantity", "value", "unit", "measured", "off by", "note")
MODEL = (
    "The model is that of Tabacchi, Hutter and Mundy, J. Chem. Phys. 123, 074108 (2005), at pkgrd's fast "
    "level. Ions move under Nosé-Hoover chains and the barostat of Martyna, Tobias and Klein, J. Chem. Phys. "
    "101, 4177 (1994). An error is one standard error of the sampling, and leaves out that of the model. "
)


def cells(row: Row) -> list[str]:
    value = "" if row.value is None else with_error(row.value, row.error or 0.0)
    measured = "" if row.measured is None else f"{row.measured:.4g}"
    off = f"{100 * (row.value / row.measured - 1):+z.1f} %" if row.measured and row.value is not None else ""
    return [row.quantity, value, row.unit, measured, off, row.warning or row.source]


def sections(findings: Findings) -> list[tuple[str, list[Row]]]:
    groups = groupby(findings.rows, lambda row: row.temperature_K)
    return [
        ("" if temperature is None else f"At {temperature:g} K", list(rows)) for temperature, rows in groups
    ]


def _image(figure: Figure, text: str) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(text)}" src="data:image/png;base64,{encoded}">'


def _page(findings: Findings) -> str:
    title = escape(findings.title)
    parts = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
    ]
    parts += [f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>"]
    parts += [f"<p>{escape(note)}</p>" for note in findings.notes]
    for heading, rows in sections(findings):
        parts += [
            f"<h2>{heading}</h2>" * bool(heading),
            "<div><table><tr>",
            *(f"<th>{name}</th>" for name in HEADER),
            "</tr>",
        ]
        for row in rows:
            *plain, note = map(escape, cells(row))
            kind = ' class="warning"' * bool(row.warning)
            parts += ["<tr>", *(f"<td>{cell}</td>" for cell in plain), f"<td{kind}>{note}</td></tr>"]
        parts.append("</table></div>")
    parts += [f"<h2>{escape(heading)}</h2>{_image(figure, heading)}" for heading, figure in findings.figures]
    parts.append(
        f"<h2>Methods</h2><p>{escape(MODEL + findings.methods)}</p><p>Made by pkgrd {__version__}.</p></html>"
    )
    return "\n".join(parts)


def write_findings(findings: Findings) -> None:
    write_rows(findings.directory / TABLE_NAME, COLUMNS, map(astuple, findings.rows))
    with writing(findings.directory / REPORT_NAME) as scratch:
        scratch.write_text(_page(findings), encoding="utf-8", errors="replace")
