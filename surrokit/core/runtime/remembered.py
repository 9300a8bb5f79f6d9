"""What a result can still answer once it has been saved without its units' rows."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from surrokit.core.runtime.errors import DataError

Answer = TypeVar("Answer")
# By question: its answer, or as text, the message that refused it.
Remembered: TypeAlias = dict[str, Any]


def remember(questions: Mapping[str, Callable[[], object]]) -> Remembered:
    answers: Remembered = {}
    for name, ask in questions.items():
        try:
            answers[name] = ask()
        except DataError as refusal:
            answers[name] = refusal._without_units
    return answers


def recall(remembered: Remembered, name: str, ask: Callable[[], Answer]) -> Answer:
    if isinstance(remembered.get(name), str):
        raise DataError(remembered[name])
    return remembered[name] if name in remembered else ask()


def rows_of(rows: Answer | None) -> Answer:
    if rows is None:
        raise DataError(
            "This needs the unit-level data, but the result was saved without them. Fit it again. "
            "To keep them in the file, use sk.save(..., units=True)."
        )
    return rows
