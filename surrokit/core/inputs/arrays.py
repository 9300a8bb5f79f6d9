"""Forwards."""

from surrokit.core.inputs.table import finite_matrix as finite_matrix  # noqa
from surrokit.core.inputs.table import refuse_other_order as refuse_other_order
from surrokit.core.inputs.table import same_length as same_length
