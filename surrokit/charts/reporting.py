"""`sk.report`: one HTML file with no links, which opens anywhere."""

import base64
import re
import sys
from collections.abc import Mapping
from functools import partial
from html import escape
from pathlib import Path

from surrokit._version import __version__
from surrokit.charts import rendering
from surrokit.charts.plotting import charts_of, plot
from surrokit.charts.sections import Section, sections, unit_sections
from surrokit.core.inference.display import format_table
from surrokit.core.inference.estimate import Estimate, caution_label, cautions_of, in_words
from surrokit.core.runtime.cautions import Caution, caution, issue
from surrokit.core.runtime.errors import flag
from surrokit.core.runtime.files import file_path, write_atomically
from surrokit.core.types import FilePath

# Columns that only repeat what a row's name says.
_IN_THE_NAME = ["term", "treatment", "period", "outcome_period", "group"]
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff;
       max-width: 50rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .3rem }
h2 { font-size: 1.15rem; margin-top: 2.4rem; padding-top: 1rem; border-top: 1px solid #dde2e7 }
.sample, .note, footer, figcaption { color: #59636e; font-size: .88rem }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem .9rem }
svg { max-width: 100%; height: auto; display: block; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .5rem; text-align: right; border-bottom: 1px solid #dde2e7 }
th:first-child { text-align: left }
table { overflow-wrap: normal; display: block; overflow-x: auto }
tbody th { font-weight: normal }
figure { display: inline-block; width: 11.5%; min-width: 4rem; margin: 0 .4% .4rem 0 }
figure img { width: 100%; display: block }
figcaption { font-size: .72rem }
footer { margin-top: 2.5rem }
"""


def report(
    result: Estimate,
    path: FilePath,
    *,
    level: float = 0.95,
    truth: float | Mapping[str, float] | None = None,
    units: bool = False,
) -> Path:
    """Write a result, with its notes, charts and diagnostics, to one HTML file that opens offline.

    It prints the file's full path. The file holds no script, unless the charts cannot be drawn on
    this machine and are left to the browser.

    Parameters
    ----------
    result : Estimate
        Any result of surrokit.
    path : str or path
        The file to write. A relative path starts from the working directory, which in Jupyter is
        the notebook's folder. An existing file is replaced.
    level : float
        The confidence level of the intervals.
    truth : float or dict, optional
        For simulated data, the true value of the first term, or a dict of true values by term. The
        charts mark them.
    units : bool
        Show single units: eight of their images, and their names where a note lists some. By
        default the report holds nothing about any one unit.

    Returns
    -------
    pathlib.Path
        The file that was written.

    References
    ----------
    docs/results.md, under "Tables and reports".

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(100).experiments
    >>> path = sk.report(sk.effect_covariance(tests), "covariance.html")
    >>> "<h2>The covariance</h2>" in path.read_text(encoding="utf-8")
    True
    """
    charts_of(result)
    target, units = file_path(path), flag("units", units)
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(result.title)}</title><style>{_CSS}</style></head><body>",
        f"<h1>{escape(result.title)}</h1>",
        f'<p class="sample">{escape(result.sample)}; {100 * level:g}% intervals</p>',
    ]
    content = [*sections(result, level), *(unit_sections(result) if units else ())]
    draw = partial(plot, result, level=level, truth=truth, width=560)
    charts = {i: draw(one.chart or None) for i, one in enumerate(content) if one.chart is not None}
    specs = {i: chart.to_dict(validate=False) for i, chart in charts.items()}
    drawings, script, undrawn = _drawings(specs)
    answer, *rest = [_section(one, drawings.get(i, ""), level) for i, one in enumerate(content)]
    cautions = [*undrawn, *cautions_of(result)]
    parts += [answer, *(_caution(one, units) for one in cautions), *rest]
    parts.append(f"<footer>Made with surrokit {__version__}.</footer>{script}</body></html>")
    write_atomically(target, "\n".join(parts).encode())
    _say_where(target)
    issue(undrawn)
    return target


def _caution(one: Caution, units: bool) -> str:
    kind, text = "warning" if one.warns else "note", one if units else one.without_units
    return f'<p class="{kind}"><b>{escape(caution_label(one))}</b> {escape(text)}</p>'


def _say_where(target: Path) -> None:
    """Print the report's path. A script's standard output may be data, but a notebook shows
    standard error as a warning."""
    if target.is_file():
        stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
        print(f"Wrote the report to {target.absolute()}", file=stream)


def _drawings(specs: Mapping[int, rendering.Spec]) -> tuple[dict[int, str], str, list[Caution]]:
    """Each chart's HTML, the script that they need, and what the reader should know."""
    try:
        # Each drawing numbers its clip paths and gradients from the start.
        names = re.compile(r'( id="|="url\(#)(?=clip|gradient)')
        return {i: names.sub(rf"\1chart{i}-", rendering.svg(s)) for i, s in specs.items()}, "", []
    except rendering.EngineError as error:
        cause = str(error)
    try:
        script = rendering.drawing_script()
    except rendering.EngineError:
        return {}, "", [caution("charts-not-drawn", "absent", cause=cause)]
    places = {i: rendering.place_for(spec) for i, spec in specs.items()}
    return places, script, [caution("charts-not-drawn", "scripted", cause=cause)]


def _section(section: Section, svg: str, level: float) -> str:
    parts = [f"<h2>{escape(section.heading)}</h2><p>{escape(section.text)}</p>{svg}"]
    if section.table is not None:
        tidy = in_words(section.table, level)
        table = format_table(tidy).drop(columns=_IN_THE_NAME, errors="ignore")
        parts.append(table.to_html(na_rep="", index_names=False, border=0))
        parts += [f"<p>{escape(text)}</p>" for text in section.table.allowances.values()]
    for png, caption in section.images:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(f'<figure><img alt="An image of a unit" src="{source}">')
        parts.append(f"<figcaption>{escape(caption)}</figcaption></figure>")
    return "\n".join(parts)
