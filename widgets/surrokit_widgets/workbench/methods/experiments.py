"""The effect covariance and the proxy metric, which both start from past A/B tests."""

from collections.abc import Mapping
from typing import Any

from surrokit_widgets.workbench.form import Form
from surrokit_widgets.workbench.methods.layouts import ask_experiments, guess_layout
from surrokit_widgets.workbench.methods.record import (
    COLUMNS,
    EXPERIMENT,
    MORE,
    OUTCOME,
    Desk,
    Method,
    Understood,
    span,
)
from surrokit_widgets.workbench.script import call
from surrokit_widgets.workbench.sources import Example
from surrokit_widgets.workbench.table import Table, first, match_names

_METHODS = {
    "auto": "Chosen to suit the tests",
    "jackknife": "Jackknife: each arm's own noise",
    "reml": "REML: weighs tests by their precision",
    "total": "Total: pooled noise",
}
_MOST_GUESSED = 10


def _pick_metrics(
    form: Form, options: Mapping[Any, str], likely: list[Any], table: str
) -> list[Any]:
    details = {"guess": likely[:_MOST_GUESSED], "required": True, "table": table}
    return form.ask("several", "metrics", "Metrics", "", options, **details)


def _pick_roles(form: Form, options: Mapping[Any, str], likely: list[Any], table: str) -> list[Any]:
    details = {"required": True, "table": table}
    guess = first(match_names(f"{OUTCOME} long retention revenue", likely))
    hint = "The outcome that you care about in the end."
    outcome = form.ask("one", "outcome", "Long-term metric", hint, options, guess=guess, **details)
    others = {one: text for one, text in options.items() if one != outcome}
    rest = [one for one in likely if one in others][:_MOST_GUESSED] if outcome is not None else []
    hint = "The short-term metrics that are to stand in for it."
    surrogates = form.ask(
        "several", "surrogates", "Surrogates", hint, others, guess=rest, **details
    )
    return surrogates if outcome is None else [outcome, *surrogates]


def _ask_method(form: Form, methods: Mapping[str, str]) -> dict[str, Any]:
    form.at(COLUMNS, MORE)
    hint = "Left to choose, it takes REML if tests differ in size, or lack some metrics."
    if form.ask("one", "method", "Method", hint, methods, default="auto") not in ("auto", "reml"):
        weights = {"equal": "Equal", "size": "By their size"}
        form.ask("one", "weights", "Weights of the tests", "", weights, default="equal")
    return form.values("method", "weights")


def _ask_covariance(desk: Desk) -> None:
    experiments, _ = ask_experiments(desk, _pick_metrics, needs_noise=False)
    settings = _ask_method(desk.form, _METHODS)
    desk.script.estimate("result", call("sk.effect_covariance", experiments, **settings))


def _ask_proxy(desk: Desk) -> None:
    experiments, made = ask_experiments(desk, _pick_roles, needs_noise=True)
    methods = _METHODS | {"limlk": "LIMLK: if there are no direct effects"}
    settings = _ask_method(desk.form, methods)
    roles = {"outcome": first(made.metrics), "surrogates": made.metrics[1:]}
    desk.script.estimate("result", call("sk.proxy_metric", experiments, **roles, **settings))


def _understand(desk: Desk, variables: Mapping[str, Any]) -> Understood:
    experiments = variables[desk.script.name("experiments")]
    effects = experiments.effects
    sizes: dict[str, int | str] = {
        "Tests": len(experiments),
        "Treated arms": len(effects),
        "Metrics": ", ".join(map(str, experiments.metrics)),
    }
    for metric, lacking in effects.isna().sum().items():
        if lacking:
            sizes[f"Arms that lack {metric}"] = lacking
    if experiments.has_counts:
        sizes["Units in an arm"] = span(experiments.arms["count"])
    return Understood(sizes, list(experiments.notes))


def _suits(table: Table) -> float:
    has_tests = bool(table.grouping_columns(match_names(EXPERIMENT, table.names)))
    return has_tests * (3 if guess_layout(table) == "units" else 4)


PROXY = Method(
    "Proxy metric",
    "Which mix of short-term metrics predicts a test's effect on the long-term one? "
    "It needs many past A/B tests that measured both.",
    _ask_proxy,
    _understand,
    _suits,
    Example(
        "300 A/B tests with an outcome and two surrogates", "sk.datasets.ab_tests(300, 100_000)"
    ),
)
COVARIANCE = Method(
    "Effect covariance",
    "How do the true effects on several metrics vary together? It needs many past A/B tests.",
    _ask_covariance,
    _understand,
    lambda _: 0,
    Example(
        "a platform's export of 300 unequal tests, and 40 A/A tests",
        "sk.datasets.ab_results(aa_tests=40)",
        {"noise": "aa_tests", "aa_tests": [*range(300, 340)]},
    ),
)
