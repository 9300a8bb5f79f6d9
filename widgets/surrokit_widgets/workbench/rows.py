"""The first page: which table, and which of its rows and values to use."""

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.form import Form, MistakeError
from surrokit_widgets.workbench.methods import METHODS
from surrokit_widgets.workbench.methods.record import Desk
from surrokit_widgets.workbench.script import Script
from surrokit_widgets.workbench.sources import Example, Sources, read
from surrokit_widgets.workbench.table import Table

TABLE = "Table"
EXAMPLES = {method.example: method for method in METHODS.values()}
_SUSPECT = "Missing and suspect values"


def ask_table(form: Form, script: Script, sources: Sources) -> Desk | None:
    """None until a table has been chosen."""
    form.at(TABLE)
    options = sources.tables() | {
        example: f"Example for {method.title.lower()}: {example.title}"
        for example, method in EXAMPLES.items()
    }
    hint = "A CSV, Excel, Stata or Parquet file, or a file of shapes."
    source = form.ask("file", "data", "Table", hint, options, required=True, keyword="")
    if source is None:
        return None
    form.presets = source.presets if isinstance(source, Example) else {}
    form.at(TABLE, _SUSPECT)
    hint, cue = (
        "Separate them with commas. Blanks and NA always count as missing.",
        "looks like a code",
    )
    codes = form.texts("missing", "Codes for a missing value", hint, cue=cue, blank="such as -99")
    table = read(form, script, sources, "data", codes)
    form.at(TABLE)
    _ask_subset(form, script, table)
    whole = sources.table(script, table.variable)
    form.at(TABLE, _SUSPECT)
    _ask_suspects(form, script, whole)
    table = sources.table(script, table.variable)
    if table.frame.empty:
        raise MistakeError("only" if whole.frame.empty else "complete", "That leaves no row.")
    return Desk(form, script, sources, table, whole)


def _ask_subset(form: Form, script: Script, table: Table) -> None:
    column = form.column(table, "only", "Use only the rows where", "", keyword="", blank="all rows")
    if column is None:
        return
    if levels := table.levels(column):
        details = {"keyword": "", "required": True}
        kept = form.ask("several", "only values", f"{column} is", "", levels, **details)
    else:
        value = form.level(table, column, "only value", f"{column} is", "")
        kept = [] if value is None else [value]
    if kept:
        rows = f"{table.column(column)}.isin({literal(kept)})"
        script.assign("data", f"{table.variable}[{rows}]", "only")


def _ask_suspects(form: Form, script: Script, table: Table) -> None:
    details = {"keyword": "", "cue": r"is missing in .*eave those (rows )?out"}
    if needed := form.columns(table, "complete", "Leave out rows that lack", "", **details):
        script.assign("data", f"{table.variable}.dropna(subset={literal(needed)})", "complete")
    hint = "Use this if a value is refused as a likely code or misspelling, but is correct."
    details = {"keyword": "", "cue": "If they do differ|If none were merged|If this order is"}
    if suspects := form.columns(table, "suspects", "Odd values are real in", hint, **details):
        real = form.texts(
            "real", "Those values", "Separate them with commas.", keyword="", required=True
        )
        script.real_values = dict.fromkeys(suspects, real)
