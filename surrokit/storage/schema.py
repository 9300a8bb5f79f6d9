"""The saved format: every kind of object that a file may hold, and the fields that it has there.

These names are literal and never change, whatever becomes of the classes behind them. To add a
field, add it here, raise FORMAT_VERSION, and say in migrations.py what older files meant. A field
that ends in an underscore is absent until an embedder has learned it.
"""

FORMAT_VERSION = 6

_ESTIMATE = "terms title sample _inference _labels"
_DIAGNOSTIC = f"{_ESTIMATE} p_value conclusion"
_WEIGHTS = f"{_ESTIMATE} outcome method k _system"
_SYSTEM = (
    "arms columns points centre weights point_arms point_loads loads arm_cluster freedom by_cell "
    "shares"
)

_FIELDS = {
    "core.Allowance": "name reason biases unbounded",
    "core.ConfidenceSet": "intervals level term",
    "core.Diagnostic": _DIAGNOSTIC,
    "core.Encoding": "role variables",
    "core.Estimate": _ESTIMATE,
    "core.Factored": "loadings inner own group shared",
    "core.Folds": "fold part",
    "core.Inference": "values vcov degrees allowances robust cautions",
    "core.Neural": "trunk epochs patience batch_size learning_rate device",
    "core.RobustSet": "name reason centre variance slope curvature",
    "core.Sensitivity": f"{_ESTIMATE} conclusion tipping_point axes",
    "core.Statistic": "values rows",
    "core.Variable": "name levels yes_no",
    "dynamic.DynamicEffects": f"{_ESTIMATE} outcome treatments periods _rows _remembered "
    "_encodings _joint _psi _centre _choices _models _each_outcome "
    "_own_blip uncorrected",
    "dynamic.Nuisance": "folds learners seed logistic redrawn",
    "dynamic.Panel": "rows lags periods time treatments covariates after baseline encodings "
    "cluster dates units weights staying further",
    "dynamic.SeriesEffects": _ESTIMATE,
    "dynamic.Staying": "slopes influence",
    "dynamic.Study": "panel residualise total blip windows rival doubt unseen_past",
    "experiments.Arms": "metrics experiments experiment labels count means covariances freedom "
    "counted relative correlation_errors source",
    "experiments.Backtest": f"{_ESTIMATE} coverage _predictions",
    "experiments.Bridge": f"{_WEIGHTS} _cells _curve _settings",
    "experiments.Cells": "folded plain cell experiment notes unit",
    "experiments.Curve": "feature_map weights vcov biases centre level level_variance "
    "direct_variance",
    "experiments.Decisions": f"{_ESTIMATE} outcome threshold differences _proxy _settings",
    "experiments.EffectCovariance": f"{_ESTIMATE} method experiments _system",
    "experiments.Experiments": "_arms _control _measured _known notes _column",
    "experiments.Networks": "centre spread linear inner bias outer",
    "experiments.Powers": "powers",
    "experiments.PredictedEffect": f"{_ESTIMATE} _direct_variance",
    "experiments.ProxyMetric": f"{_WEIGHTS} experiments _assumed _settings _metric",
    "experiments.Splines": "knots degree kept",
    "experiments.System": _SYSTEM,
    "experiments.WeightedSystem": f"{_SYSTEM} fitted unconstrained influence normal_variances "
    "correlation_shifts precisions converged",
    "images.Backbone": "bands model preprocessing scale size weights",
    "images.Checkpoint": "config preprocessor state",
    "images.Mosaiks": "features patch_size seed stride filters_ biases_ band_means_ band_names_",
    "images.Union": "transformer_list transformer_weights",
    "remote.Blocks": "count cluster cell of_cell of_block factor",
    "remote.Fit": "study repeats estimates divisors",
    "remote.Named": "terms statistic",
    "remote.Outcome": "kind labelled basis group group_names quantities observed weights",
    "remote.Ratio": "values vcov degrees relevance",
    "remote.RemoteEffect": f"{_ESTIMATE} effects relevance images _roles _rows _remembered "
    "_components _places _survey_weight",
    "remote.RemoteEstimate": f"{_ESTIMATE} outcome relevance common_practice benchmark "
    "first_stage_f _absorbed _robust _gaps _anchors",
    "remote.Repeat": "fold representations",
    "remote.Representation": "values predicted others",
    "remote.Roles": "design treatment outcomes cluster strata covariates experimental bins degree "
    "direct_effects instrument blocks block_weights sample_weight surveyed control by arms",
    "remote.Stability": f"{_DIAGNOSTIC} _p_values _densities",
    "remote.Study": "roles index used experimental arm take_up outcomes cluster stratum "
    "stratum_names levels slopes link_terms weights blocks subgroups baseline",
    "remote.Term": "kind labels stratum",
    "surrogate.Layout": "unit time lags surrogates covariates cluster",
    "surrogate.LearnedHistory": "design outcome residuals cluster nuisance weights dates",
    "surrogate.LinearHistory": "coefficients inverses errors deviations spreads later biases",
    "surrogate.LongTerm": "horizons values later effects",
    "surrogate.LongTermEffect": f"{_ESTIMATE} method unadjusted _from_history _by_horizon "
    "_treatments _features _kept _bypass",
    "surrogate.Support": "low high whiten radius",
    "surrogate.SurrogateIndex": f"{_ESTIMATE} outcome surrogates later_effects _layout _centre "
    "_spread _support _history _horizons _learners _folds _seed _unexplained _identifiers "
    "_terms _traits _is_share",
}
FIELDS = {kind: tuple(names.split()) for kind, names in _FIELDS.items()}

# The keys of some dicts are part of the format too:
#   encodings, _encodings  treatments, covariates, baseline, after
#   _settings              the keywords of proxy_metric, bridge or decisions
#   learners, _learners    outcome, treatment
#   others                 treatment, experimental, observational
#   _remembered            the questions that a result's `_to_store` asks
