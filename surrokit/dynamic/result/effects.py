"""Forwards."""

from surrokit.dynamic.result import DynamicEffects as DynamicEffects  # noqa
from surrokit.dynamic.result import static_kinds as static_kinds  # noqa
from surrokit.dynamic.result import treatment_choices as treatment_choices  # noqa
