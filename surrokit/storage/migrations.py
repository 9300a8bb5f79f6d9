"""What the files of earlier formats hold, in the terms of today's."""

import re
from collections.abc import Mapping
from typing import Any

from surrokit.core.inference.record import Allowance, Finding, Inference
from surrokit.core.inference.robust import RobustSet
from surrokit.core.runtime.cautions import Caution, registry

# By the format version that added them: each kind's new fields, with their value before it.
_ADDED: dict[int, dict[str, dict[str, object]]] = {
    2: {
        "dynamic.Panel": {"dates": None},
        "experiments.Experiments": {"_column": None},
        "remote.Study": {"link_terms": None},
        "surrogate.Layout": {"cluster": None},
    },
    3: {"images.Mosaiks": {"band_names_": None}},
    4: {
        "images.Mosaiks": {"stride": 1},
        "remote.RemoteEffect": {"_survey_weight": 0.0},
        "remote.Roles": {
            "blocks": [],
            "block_weights": "size",
            "sample_weight": None,
            "surveyed": None,
        },
        "remote.Study": {"weights": None, "blocks": None},
        "surrogate.LongTermEffect": {"_bypass": None},
        "surrogate.SurrogateIndex": {"_unexplained": None},
    },
    5: {
        "core.ConfidenceSet": {"term": None},
        "experiments.Arms": {"counted": True, "relative": False, "correlation_errors": None},
        "dynamic.DynamicEffects": {"uncorrected": None},
        "dynamic.Panel": {"units": None, "weights": None, "staying": None},
        "dynamic.Study": {"windows": False},
        "surrogate.LearnedHistory": {"weights": None},
    },
    6: {
        "dynamic.Nuisance": {"redrawn": ()},
        "dynamic.Panel": {"further": None},
        "dynamic.Study": {"rival": None, "doubt": 0.0, "unseen_past": False},
        "surrogate.SurrogateIndex": {
            "_identifiers": (),
            "_terms": None,
            "_traits": None,
            "_is_share": False,
        },
        "surrogate.LearnedHistory": {"dates": None},
        "experiments.Arms": {"source": None},
        "experiments.Cells": {"unit": None},
        "experiments.Curve": {"biases": None},
        "remote.Outcome": {"weights": None},
        "remote.Roles": {"control": None, "by": [], "arms": []},
        "remote.Study": {"subgroups": {}, "baseline": None},
        "surrogate.LinearHistory": {"biases": None},
    },
}
_NEVER_READ = ("faded", "_call", "most_folds")  # of remote results, before format 6
# How notes named units before format 6, as in "2 units ('a', 'b')" and "3 rows (at 4, 7, 9)".
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"|[^'"()]"""
_NAMED_UNITS = re.compile(rf"(\d (?:unit|row)s?) \((?:{_QUOTED}|\((?:{_QUOTED})*\))*\)")
# Notes without a code may also list a column's values, or quote the name of an image's file.
_LISTS = re.compile(r" \([^()]* and [\d,]+ more\)| '[^']*\.(?:tiff?|png|jpe?g|jp2|nc)'", re.I)
# The cautions that quoted a file's name or a column's values, and have since left the registry.
_QUOTED_DATA = """alphabetical-times cluster-not-inherited identifier-as-number impossible-mean
mixed-scales numbers-as-dates single-units text-in-digits two-digit-years"""


def migrate(
    kind: str, stored: Mapping[str, Any], version: int, codes: Mapping[str, str]
) -> dict[str, Any]:
    """The fields of an object from a file of this version, as today's format has them."""
    earlier = [added.get(kind, {}) for since, added in _ADDED.items() if since > version]
    fields: dict[str, Any] = {name: value for added in earlier for name, value in added.items()}
    fields |= {name: value for name, value in stored.items() if name not in _NEVER_READ}
    if version < 6 and "notes" in fields:
        fields["notes"] = tuple(_caution(codes.get(text), text) for text in fields["notes"])
    if version < 6 and "_values" in fields:
        fields["_inference"] = _pop_inference(fields)
    return fields


def _caution(code: str | None, text: str) -> Caution:
    """An old note as a caution. Files did not say which had warned, so any that may have does.
    Nor did they mark what a note quotes of single units, so its entry's words stand in for it."""
    if code in _QUOTED_DATA.split():
        return Caution(code, text, True, "This caution quoted the data, so its text is left out.")
    if (entry := registry().get(code or "")) is None:
        return Caution(code, text, True, _LISTS.sub("", _NAMED_UNITS.sub(r"\1", text)))
    bare = _NAMED_UNITS.sub(r"\1", text)
    if bare == text and ("[[" in str(entry.message) or entry.section == "images"):
        bare = " ".join(entry.meaning.format(threshold=entry.threshold).split())
    return Caution(code, text, bool(entry.warns), bare)


def _pop_inference(fields: dict[str, Any]) -> Inference:
    """Take an estimate's loose arrays out of its fields. Its allowances were added into its
    covariance, and cannot be told apart from it."""
    record = Inference.of(fields.pop("_values"), fields.pop("_vcov"), fields.pop("_degrees"))
    reason = "data that cannot pin the estimate down"
    findings: list[Finding] = [
        *fields.pop("notes"),
        Allowance.without_bound("unbounded", reason, fields.pop("_unbounded")),
    ]
    if (curves := fields.pop("_curves", None)) is not None:
        findings.append(RobustSet("robust", "weak experiments or a skewed estimate", *curves.T))
    return record.add(findings)
