"""A report as one HTML file. It runs no script and loads nothing, and all its text is escaped."""

import base64
import html
import io
from collections.abc import Iterable
from os import PathLike

from hinfgp_jax import __version__
from hinfgp_jax._core.wording import Table, printable
from hinfgp_jax.io.atomic import checked_target, replacing
from hinfgp_jax.reports import pictures
from hinfgp_jax.reports.loop import LoopReport, model_section
from hinfgp_jax.reports.next_measurement import next_measurement
from hinfgp_jax.reports.sections import Section

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_WIDE_INCHES, _MOST_WRAPPED_COLUMNS = 6.0, 4
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
  max-width: 68rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin: 0 0 .5rem }
section { margin: 1.75rem 0 }
p { margin: .5rem 0; max-width: 52rem }
.certified, .refused, .warnings { border-left: 6px solid; border-radius: 4px; padding: .75rem }
.certified { border-color: #1a7f37; background: #eef8f0 }
.refused { border-color: #c62828; background: #fdf0f0 }
.warnings { border-color: #b26a00; background: #fff8e8 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.25rem .25rem 0;
  border-bottom: 1px solid #0002 }
.numbers td { white-space: nowrap }
tbody th { font-weight: 400; color: #4a535c }
.figures { display: grid; gap: 1.25rem; margin-top: 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)) }
figure { margin: 0 }
figure.wide { grid-column: 1 / -1 }
figcaption { font-weight: 600; font-size: .95rem }
img { width: 100%; height: auto }
footer { color: #4a535c; font-size: .875rem }
@media (max-width: 40rem) { table { font-size: .8rem } th, td { padding-right: .5rem } }
@media print { section, figure { break-inside: avoid } }
"""
_FOOTER = (
    "Each probability holds under the model, for a plant that is linear and does not change. "
    "Outside the measured band only the prior speaks. Bands in the plots hold at each point alone."
)


def write_page(path: str | PathLike[str], report: LoopReport) -> None:
    checked_target(path)
    page = _page(report)
    with replacing(path) as file:
        file.write(page.encode())


def _page(report: LoopReport) -> str:
    names = "; ".join(x.name for x in report.sources)
    title = _text(f"{'Margins of' if report.sign_note else 'A controller for'} {names}")
    verdict, warnings, controller = report.sections()[:3]
    parts = [
        _section(verdict, style="certified" if report.is_certified else "refused"),
        _section(warnings, style="warnings"),
        _section(controller),
    ]
    for index in range(len(report.sources)):
        parts.append(_section(report.margins_section(index), pictures.loop_pictures(report, index)))
    parts += map(_section, report.comparisons)
    parts += [_section(model_section(x), pictures.fit_pictures(x)) for x in report.sources]
    parts.append(_section(next_measurement(report)))
    body = "\n".join(filter(None, parts))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>{_FOOTER} Made by hinfgp_jax {__version__}.</footer>
</body>
</html>
"""


def _section(section: Section, shown: Iterable[pictures.Picture] = (), style: str = "") -> str:
    blocks = [_block(x) for x in section.blocks if str(x)]
    if figures := "\n".join(map(_figure, shown)):
        blocks.append(f'<div class="figures">\n{figures}\n</div>')
    if not blocks:
        return ""
    lines = [f'<section class="{style}">', f"<h2>{_text(section.title)}</h2>", *blocks]
    return "\n".join([*lines, "</section>"])


def _block(block: str | Table) -> str:
    if isinstance(block, str):
        return f"<p>{_text(block)}</p>"
    header = "".join(f'<th scope="col">{_text(x)}</th>' for x in block.header)
    rows = "\n".join(_row(*row) for row in block.rows)
    head = header and f"<thead><tr>{header}</tr></thead>"
    style = "table numbers" if len(block.header) > _MOST_WRAPPED_COLUMNS else "table"
    return f'<div class="{style}"><table>{head}<tbody>\n{rows}\n</tbody></table></div>'


def _row(name: str, *values: str) -> str:
    cells = "".join(f"<td>{_text(x)}</td>" for x in values)
    return f'<tr><th scope="row">{_text(name)}</th>{cells}</tr>'


def _figure(picture: pictures.Picture) -> str:
    (caption, figure), buffer = picture, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    style = "wide" if figure.get_figwidth() > _WIDE_INCHES else ""
    image = f'<img alt="{_text(caption)}" src="{source}">'
    return f'<figure class="{style}"><figcaption>{_text(caption)}</figcaption>{image}</figure>'


def _text(text: str) -> str:
    return html.escape(printable(text))
