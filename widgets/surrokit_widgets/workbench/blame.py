"""Which control mends an error.

The library's messages name the keyword that mends them, and give a column's role in brackets. Each
field knows its keyword, so a message needs no second, hidden copy of what it already says.
"""

import re
from collections.abc import Callable, Sequence

from surrokit_widgets.workbench.form import Field, Form, MistakeError
from surrokit_widgets.workbench.script import StepError

_QUOTED = re.compile(r"""(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def blame(error: Exception, form: Form) -> tuple[str | None, str]:
    """The name of the field, if any, and the message."""
    if isinstance(error, MistakeError):
        return error.name, str(error)
    about = (
        [name for name in error.step.about if name in form.fields]
        if isinstance(error, StepError)
        else []
    )
    cause = error.error if isinstance(error, StepError) else error
    message = describe(cause)
    fields = [form.fields[name] for name in about]
    if not isinstance(error, StepError) or error.step.screens:
        fields += [one for one in form.fields.values() if one.scope == form.scope or one.cue]
    found = _find_named_field(message, fields)
    return (found.name if found else next(iter(about), None)), message


def describe(error: Exception) -> str:
    is_plain = isinstance(error, ValueError | ImportError | OSError)
    return str(error) if is_plain else f"{type(error).__name__}: {error}"


def _find_named_field(message: str, fields: Sequence[Field]) -> Field | None:
    """By the surest sign that the message has, and then by what it says first."""
    bare = _QUOTED.sub("''", message)  # a user's column may be called "window" too

    def keyword(
        pattern: str, settings_only: bool = False
    ) -> Callable[[Field], re.Match[str] | None]:
        return lambda one: (
            re.search(pattern.format(re.escape(one.keyword)), bare)
            if one.keyword and not (settings_only and one.table)
            else None
        )

    def column(one: Field) -> re.Match[str] | None:
        names = "|".join(re.escape(repr(name)) for name in one.columns)
        return re.search(names, message) if names else None

    signs = (
        lambda one: re.search(one.cue, bare) if one.cue else None,
        keyword(r"\b{}="),
        keyword(r"\({0}\)|\bas (both )?{0}\b|^{0}\b"),
        keyword(r"\b{}\b", settings_only=True),
        column,
        keyword(r"\b{}\b"),
    )
    for sign in signs:
        if found := [(match.start(), i) for i, one in enumerate(fields) if (match := sign(one))]:
            return fields[min(found)[1]]
    return None
