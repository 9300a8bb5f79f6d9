"""Writes the entries of docs/cautions.md from the registry: `make cautions`."""

import textwrap
from pathlib import Path

from surrokit.core.runtime.cautions import Entry, registry

PAGE = Path(__file__).parents[1] / "cautions.md"
_MARK = "<!-- `make cautions` writes the rest from surrokit/core/cautions. Edit that. -->"
# Each section's heading, its name in the registry, and the words that its cautions use.
_SECTIONS = [
    ("Any method", "general", ""),
    (
        "Remotely sensed outcomes",
        "remote",
        "The *signal* is the remotely sensed variable, such as a satellite image. *Labelled* units "
        "are those whose outcome was measured. *Stability* is the assumption that the same outcome "
        "looks the same in the signal, in the experiment and among the labelled units. "
        "[Remotely sensed outcomes](remote.md) explains the method.",
    ),
    (
        "Covariances, proxy metrics and bridges",
        "experiments",
        "*Noise* is the sampling error in an experiment's estimated effects. The *noise "
        "correlation* is the correlation of two metrics across the units of an arm. A *surrogate* "
        "is a short-term metric. See [Proxy metrics](proxy.md) and [Bridge functions](bridge.md).",
    ),
    (
        "Panels and surrogate indexes",
        "panels",
        "A *window* is a stretch of consecutive periods of one unit. The *history* is the past "
        "data that a surrogate index is learned from. See [Dynamic effects](dynamic.md) and "
        "[Surrogate index](surrogate.md).",
    ),
    (
        "Reading tables",
        "tables",
        "These cautions are raised as a table is read. [Files](files.md) gives the rules.",
    ),
    (
        "Reading images",
        "images",
        "These cautions are raised as imagery is read. A *chip* is a square of pixels around one "
        "place. [Images](images.md) gives the rules.",
    ),
]


def page() -> str:
    """The page's own introduction, and then every caution."""
    paragraphs = []
    for heading, section, introduction in _SECTIONS:
        paragraphs += [f"## {heading}", introduction]
        for code, entry in registry().items():
            paragraphs += _entry(code, entry) if entry.section == section else []
    wrapped = [
        textwrap.fill(" ".join(text.split()), 100, break_long_words=False, break_on_hyphens=False)
        for text in paragraphs
        if text
    ]
    return PAGE.read_text("utf-8").split(_MARK)[0] + "\n\n".join([_MARK, *wrapped]) + "\n"


def _entry(code: str, entry: Entry) -> list[str]:
    texts = [
        "*Note only.* " * (not entry.warns) + f"{entry.meaning} {entry.reason}",
        f"**What to do:** {entry.remedy}",
    ]
    return [f"### {code}", *(text.format(threshold=entry.threshold) for text in texts)]


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
