"""What the cases give, as plain numbers, names and codes.

`python -m tests.record.recording` rewrites record.jsonl. Do that only for a change that is meant to
alter results, and read the difference.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import surrokit as sk
from tests.record.cases import CASES

RECORD = Path(__file__).with_name("record.jsonl")


def recorded(name):
    """The case's answers, or its refusal; and the codes of its warnings."""
    warned = set()
    with sk.monitor(warning=lambda text: warned.add(text.code)):
        answers = _plain(CASES[name])
    return {"case": name, "answers": answers, "warnings": sorted(warned)}


def _plain(answer):
    if callable(answer):
        try:
            return _plain(answer())
        except sk.DataError:
            return "refused"
    if isinstance(answer, sk.Estimate):
        return [" ".join(sorted({*answer.codes})), _plain(answer.tidy())]
    if isinstance(answer, sk.ConfidenceSet):
        return _plain(answer.intervals)
    if isinstance(answer, pd.DataFrame | pd.Series):
        return _plain(answer.reset_index().to_numpy().tolist())
    if isinstance(answer, list | tuple | np.ndarray):
        return [_plain(part) for part in answer]
    if isinstance(answer, float) and np.isfinite(answer):
        return float(f"{answer:.13g}")
    return str(answer)


if __name__ == "__main__":
    lines = [json.dumps(recorded(name), separators=(",", ":")) + "\n" for name in CASES]
    Path(sys.argv[1] if sys.argv[1:] else RECORD).write_text("".join(lines))
