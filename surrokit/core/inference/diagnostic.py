"""A test of an assumption, with its verdict in plain words."""

from dataclasses import dataclass

from surrokit.core.inference.estimate import Estimate, estimate_fields

SIZE = 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostic(Estimate):
    """The evidence on an assumption: its terms, one `p_value` for all, and a `conclusion`."""

    p_value: float
    conclusion: str

    def _remarks(self) -> list[str]:
        return [self.conclusion]


def any_nonzero(p_values: list[float]) -> float:
    """Bonferroni's p-value for "all are zero". Unlike a Wald test it holds with few clusters."""
    return min(1.0, len(p_values) * min(p_values))


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def diagnostic(evidence: Estimate, p_value: float, conclusion: str) -> Diagnostic:
    return Diagnostic(**estimate_fields(evidence), p_value=p_value, conclusion=conclusion)
