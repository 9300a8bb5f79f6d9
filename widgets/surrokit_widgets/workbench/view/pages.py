"""What each page of the workbench shows."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import surrokit as sk
from surrokit.charts.words import shown_table
from surrokit_widgets.workbench.analysis import CHECK, QUESTION, RESULT, TABLE, Analysis, Checked
from surrokit_widgets.workbench.methods.record import COLUMNS, IMAGERY
from surrokit_widgets.workbench.saving import REPORT, SAVE, Outputs
from surrokit_widgets.workbench.table import Table
from surrokit_widgets.workbench.view.markup import (
    Markup,
    button,
    control,
    join,
    list_in_words,
    shown_value,
    table,
    tag,
    text_box,
    tick_box,
)

_INTRODUCTIONS = {
    TABLE: "Choose a table or upload one. The list ends with simulated examples that you can try.",
    COLUMNS: "Say what each column holds. The guesses come from the columns' names, so check them.",
    IMAGERY: "Say which imagery to read, where the units are, and over which dates.",
}
_ESTIMATES = {
    "estimate": "Estimate",
    "std_error": "Standard error",
    "conf_low": "95% interval from",
    "conf_high": "to",
    "p_value": "p-value",
}
_PREVIEW_ROWS, _PREVIEW_COLUMNS, _LONGEST_CELL = 5, 60, 24


def bar(analysis: Analysis, progress: tuple[str, float] | None) -> Markup:
    """The steps, and the button that leads on. It is at the top, where it never moves."""
    pages, page = analysis.pages, analysis.page
    steps = [
        button(
            f"{number} {name}",
            f"go {name}",
            "step",
            aria_current="step" if name == page else None,
            disabled=name == RESULT and analysis.fitted is None,
        )
        for number, name in enumerate(pages, 1)
    ]
    if progress is not None:
        doing, share = progress
        meter = tag("progress", value=share or None, max=1)
        onward = join(tag("span.doing", doing), meter, button("Cancel", "cancel"))
    elif page == CHECK:
        onward = (
            button("Fit", "fit", "primary")
            if analysis.checked
            else button("Check", f"go {CHECK}", "primary")
        )
    elif page == RESULT:
        onward = button("Put the code in a new cell", "code", "primary")
    else:
        following = pages[pages.index(page) + 1]
        onward = button("Confirm" if following == CHECK else "Next", f"go {following}", "primary")
    return tag("div.bar", tag("nav", steps, aria_label="Steps"), tag("div.onward", onward))


def page(analysis: Analysis, is_running: bool, result: Markup | None = None) -> Markup:
    if result is not None:
        content = result
    elif analysis.page == CHECK and analysis.checked:
        content = _understood(analysis, analysis.checked)
    elif analysis.page == CHECK:
        content = tag("p", "Reading the data…" if is_running else "The data are not yet checked.")
    else:
        content = _questions(analysis)
    general = analysis.errors.get(None)
    failure = tag("p.failure", general, role="alert", data_key="failure") if general else None
    return join(failure, tag("div", content, data_key=analysis.page))


def _questions(analysis: Analysis) -> Markup:
    fields = [field for field in analysis.form.fields.values() if field.page == analysis.page]
    parts = [] if analysis.page == QUESTION else [tag("p", _INTRODUCTIONS[analysis.page])]
    for section in sorted(dict.fromkeys(field.section for field in fields), key=bool):
        inside = [field for field in fields if field.section == section]
        grid = tag("div.grid", [control(one, analysis.errors.get(one.name)) for one in inside])
        if not section:
            parts.append(grid)
            continue
        # What a folded section has guessed or been told must not go unseen.
        told = [one.label for one in inside if one.value not in (None, [], one.default)]
        summary = tag(
            "summary", section, told and tag("span.hint", f" (set: {list_in_words(told)})")
        )
        is_wrong = any(one.name in analysis.errors for one in inside)
        parts.append(tag("details.section", summary, grid, open=is_wrong, data_key=section))
    if analysis.page == TABLE and analysis.desk is not None:
        parts.insert(2, _preview(analysis.desk.table, analysis.warnings))
    return join(parts)


def _preview(given: Table, warnings: tuple[str, ...]) -> Markup:
    rows, columns = given.frame.shape
    head = given.frame.iloc[:_PREVIEW_ROWS, :_PREVIEW_COLUMNS]
    cells = [[_cell(value) for value in row] for row in head.itertuples(index=False, name=None)]
    cut = f", of which the first {_PREVIEW_COLUMNS} are shown" if columns > _PREVIEW_COLUMNS else ""
    size = tag("p", f"{rows:,} rows and {columns:,} columns{cut}.")
    cautions = [tag("p.caution", text) for text in warnings]
    return tag("div.preview", size, table(list(head.columns), cells), cautions, data_key="preview")


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    text = f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
    return text if len(text) <= _LONGEST_CELL else f"{text[: _LONGEST_CELL - 1]}…"


def _understood(analysis: Analysis, checked: Checked) -> Markup:
    understood, form = checked.understood, analysis.form
    sizes = [
        (what, size if isinstance(size, str) else f"{size:,}")
        for what, size in understood.sizes.items()
    ]
    settings = [
        tag(
            "span",
            field.label,
            " " if field.label.endswith("?") else ": ",
            tag("b", shown_value(field)),
        )
        for field in form.fields.values()
        if field.page != QUESTION and not field.table and not field.is_empty
        if field.kind != "flag" or field.value or field.default
    ]
    cautions = dict.fromkeys([*checked.run.warnings, *understood.cautions])
    roles = table(["Role", "Columns", "Rows with no value"], _roles(analysis, checked))
    return join(
        tag(
            "p",
            tag("b", f"{form['question']}. "),
            "Check that this describes your study, and then press Fit.",
        ),
        [tag("p.caution", text) for text in cautions],
        tag("div.facts", table(["Sample", "Size"], sizes), roles),
        tag("p.settings", settings),
    )


def _roles(analysis: Analysis, checked: Checked) -> Iterator[tuple[str, str, str]]:
    for field in analysis.form.fields.values():
        if field.columns and field.page != TABLE:
            frame = checked.run.variables[field.table]
            there = [name for name in field.columns if name in frame]
            lacking = int(frame[there].isna().any(axis=1).sum())
            gaps = f"{lacking:,} of {len(frame):,}" if lacking else "none"
            yield field.label, list_in_words(field.columns), gaps


def result_page(analysis: Analysis, outputs: Outputs, shown: sk.Estimate, code: str) -> Markup:
    assert analysis.fitted is not None
    fields, fitted = outputs.form.fields, analysis.fitted
    units = tag("label", tick_box(fields["units"]), fields["units"].label, data_field="units")
    save, report = (tag("span", text_box(fields[kind]), data_field=kind) for kind in (SAVE, REPORT))
    actions = tag(
        "div.actions",
        tag("div.line", save, button("Save", f"write {SAVE}")),
        tag("div.line", report, button("Write the report", f"write {REPORT}")),
        units,
        button("Hide the code" if code else "Show the code", "show"),
    )
    message = outputs.message and tag(
        "p.failure" if outputs.failed else "p.done",
        outputs.message,
        outputs.taken and button("Replace it", f"replace {outputs.about}"),
        role="alert" if outputs.failed else "status",
    )
    cautions = [text for text in fitted.warnings if text not in fitted.result.notes]
    if analysis.is_outdated:
        cautions.append("The answers or files have changed since this fit. Check and fit again.")
    cautions += [
        f"The notebook has no name for the table as it was fitted, so the code reads a copy: {path}"
        for path in map(Path.as_posix, fitted.copies)
    ]
    numbers = shown_table(shown)[list(_ESTIMATES)]
    estimates = table(["", *_ESTIMATES.values()], numbers.itertuples(name=None))
    return join(
        actions,
        message,
        [tag("p.caution", text) for text in cautions],
        code and tag("pre", code),
        tag("details.numbers", tag("summary", "The estimates as a table"), estimates),
    )
