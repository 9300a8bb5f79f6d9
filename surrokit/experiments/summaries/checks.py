"""What is said of experiments that were left out."""

from surrokit.core.runtime.errors import as_list, counted
from surrokit.core.runtime.notes import Note, Notes
from surrokit.core.types import Labels, Mask
from surrokit.experiments.summaries.arms import Arms


def note_incomplete_arms(arms: Arms, kept: Mask, notes: Notes) -> None:
    if not kept.all():
        notes.warn(
            "incomplete-arms",
            f"Left out {counted((~kept).sum(), 'arm')} whose summaries, or whose counterpart's, "
            f"are incomplete: {arms.names(~kept)}.",
        )


def exploratory(leave_out: Labels) -> list[Note]:
    count = len(as_list(leave_out))
    text = (
        f"Exploratory: {counted(count, 'experiment')} left out by hand. The intervals do not allow "
        "for a choice made after seeing the data."
    )
    return [Note("exploratory", text)] if count else []
