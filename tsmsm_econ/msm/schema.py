"""The saved keys of a marginal structural model, and their upgrade from older formats.

The upgrade steps read only built-in values and arrays, and no model class, so they never change.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..panel.index import Panel
from ..panel.sample import Sample
from ..regression.absorb import ExtraEffects
from ..regression.families import Link
from ..storage.archive import VERSION, SavedState
from ..storage.schema import (
    PANEL,
    Field,
    Schema,
    Sizes,
    check_codes,
    check_consistent,
    check_kind,
    check_shape,
    read_checks,
    read_sample,
    upgrade_shared_keys,
    write_checks,
    write_sample,
)
from ..tensor.cells import DoseMode
from ..tensor.random_slopes import DIMENSIONS, RandomSlopes, VarianceComponent
from ..validation import MAX_LAG_LENGTH, check_count
from ..weights.results import IPWResults
from .effects import FittedModel
from .feedback import TRANSFORMS, Feedback, LinkLags
from .fit_info import FitInfo
from .outcome_model import OutcomeModel
from .parameters import Parameters
from .treatment_terms import (
    ExpressionTreeSource,
    TableSource,
    TreatmentTerms,
    make_history_mode,
    tabulate_terms,
)
from .variance_schema import PARAMETERS, read_variance, write_variance

_MAX_LAG = 10 * MAX_LAG_LENGTH
_WARNING_PREFIX = "Warning: "

_FIT = Schema(
    FittedModel,
    Field("point", schema=PARAMETERS, attribute="point_estimate"),
    Field("fitted", "cells"),
    Field("weight", "cells"),
    "selection",
)
_OUTCOME_MODEL = Schema(
    OutcomeModel,
    "history",
    "fixed_mediators",
    Field("adjusted", attribute="has_adjustment"),
    Field("set_aside", attribute="separated_rows"),
    "within_panel",
    Field("slope_ratio", attribute="bias_multiplier"),
    Field("outcome_lags", "_ coefficients"),
    Field("moderators", "cells moderators", is_optional=True),
    Field("moderator_states", "moderators"),
)
_LINK_LAGS = Schema(
    LinkLags,
    "kind",
    Field("columns", "columns", bound="coefficients"),
    Field("parents", "columns"),
    Field("parent_values", "_ columns"),
    Field("loadings", "features columns"),
    Field("observed", "cells features"),
    Field("outcome", "cells"),
)
_FEEDBACK = Schema(
    Feedback,
    "difference_lag",
    "level_lags",
    Field("is_change", attribute="is_outcome_differenced"),
    Field("propagated", attribute="propagated_columns"),
    "leads",
    "effects_error",
    "exceeds_window",
    "has_unused_lags",
    "added_term",
    Field("link_lags", schema=_LINK_LAGS, is_optional=True),
    unmoved="unaffected_columns",
)
_LINK = Schema(Link, "name", "columns", Field("offset", "cells", is_optional=True))
_TERMS = Schema(
    TreatmentTerms,
    "lags",
    Field("positions", length="terms", attribute="coefficient_indices"),
    Field("observed", "cells terms"),
)
_EXPRESSION_TREES = Schema(ExpressionTreeSource, "names", recipes="trees")
_TABLE = Schema(
    TableSource,
    "observed",
    "depth",
    "entries",
    Field("never", attribute="never_treated_columns"),
    Field("window", "cells window"),
    Field("slopes", "slopes cells terms"),
    Field("pool", "_ cells"),
    listed="non_additive",
)
_INFO = Schema(
    FitInfo,
    "formula",
    "treatment",
    "controls",
    "weights_column",
    "family",
    "penalty",
    "solver",
    "converged",
    "correction",
    Field("corrected", attribute="corrected_regressions"),
    "treatment_factors",
    "notes",
    "dispersion",
    Field("flat_factors", attribute="invariant_factors"),
    "likelihood_rows",
    Field("names", length="coefficients", attribute="exog_names"),
    Field("moderators", length="moderators"),
    Field("outcome", "cells"),
    Field("nested", "coefficients", attribute="nested_coefficients"),
    "shrinkage",
    "absorbed",
    model="kind",
    outcome_name="endog_names",
    iterations="iteration_count",
)
_WEIGHTS = Schema(
    IPWResults,
    Field("weights", "cells", attribute="_weights"),
    Field("scored", "scored", attribute="_propensity_rows", bound="rows"),
    Field("propensity", "scored", attribute="_propensity"),
    coefficients="_coefficients",
    pooled="_is_pooled",
    stabilised="_is_stabilised",
    covariates="_covariates",
    formula="_formula",
    facts="_summary_rows",
    notes="_notes",
    fixed="_user_weights",
    fitted="_fitted",
)
# These two records are saved as lists, in this order.
_VARIANCE_COMPONENT = Schema(
    VarianceComponent, "std_dev", "lower", "upper", "pvalue", "posterior_rms"
)
_RANDOM_SLOPES = Schema(
    RandomSlopes,
    "is_fitted",
    Field("gains", "units", attribute="slopes"),
    Field("profile", "window", attribute="lag_weights"),
    Field("precision", "units"),
    Field("error", "units", attribute="variances"),
    Field("scores", "cells window"),
    Field("information", "units window window"),
    Field("direct", attribute="direct_lag_weights"),
    "prior_variance",
)


def write(fit: FittedModel) -> SavedState:
    """Return the saved state of a fit: everything except the evaluated formulas."""
    panels = list[SavedState]()
    return _FIT.write(fit) | {
        "kind": "msm",
        "surface": _write_outcome_model(fit.outcome_model, panels),
        "variance": fit.uncertainty and write_variance(fit.uncertainty),
        "record": _write_info(fit.info),
        "weights": fit.ipw and _write_weights(fit.ipw, panels),
        "panels": panels,
    }


def read(state: SavedState) -> FittedModel:
    """Build and check the fit whose saved `state` has the current format."""
    panels = [PANEL.read(panel) for panel in state["panels"]]
    sample = read_sample(state["surface"]["sample"], panels)
    sizes = _measure_sample(sample)
    info = _read_info(state["record"], sizes)
    model = _read_outcome_model(state["surface"], sample, sizes)
    uncertainty = state["variance"] and read_variance(state["variance"], sizes)
    ipw = state["weights"] and _read_weights(state["weights"], panels)
    check_consistent("the selection", isinstance(state["selection"], pd.DataFrame | None))
    fit = _FIT.read(state, sizes, outcome_model=model, uncertainty=uncertainty, info=info, ipw=ipw)
    _check_parameters(fit, fit.point_estimate, 1)
    for one_way in uncertainty.components if uncertainty else []:
        _check_parameters(fit, one_way.parameter_draws, len(one_way.parameter_draws))
    return fit


def _measure_sample(sample: Sample) -> Sizes:
    return {
        "rows": len(sample.panel),
        "cells": len(sample),
        "entity": len(sample.entities),
        "time": len(sample.times),
    }


def _write_weights(ipw: IPWResults, panels: list[SavedState]) -> SavedState:
    sample = write_sample(ipw._sample, panels)
    return _WEIGHTS.write(ipw) | write_checks(ipw._diagnostics) | {"sample": sample}


def _read_weights(state: SavedState, panels: list[Panel]) -> IPWResults:
    sample = read_sample(state["sample"], panels)
    sizes = _measure_sample(sample)
    return _WEIGHTS.read(state, sizes, _sample=sample, _diagnostics=read_checks(state))


def _write_info(info: FitInfo) -> SavedState:
    state = _INFO.write(info) | write_checks(info.checks)
    state["spreads"] = list(map(_VARIANCE_COMPONENT.write_list, info.variance_components))
    state["uneven"] = list(map(_RANDOM_SLOPES.write_list, info.random_slopes))
    return state


def _read_info(state: SavedState, sizes: Sizes) -> FitInfo:
    random_slopes = [
        _RANDOM_SLOPES.read_list(values, sizes | {"units": sizes[dimension]})
        for values, dimension in zip(state["uneven"], DIMENSIONS, strict=False)
    ]
    components = list(map(_VARIANCE_COMPONENT.read_list, state["spreads"]))
    checks = read_checks(state)
    info = _INFO.read(
        state, sizes, variance_components=components, random_slopes=random_slopes, checks=checks
    )
    check_consistent(
        "the random slopes", len({len(slopes.scores.T) for slopes in random_slopes}) < 2
    )
    if info.shrinkage is not None:
        check_shape("the bias correction", info.shrinkage, 1 + sizes["coefficients"])
    for loadings, dimension in zip(info.invariant_factors, DIMENSIONS, strict=False):
        check_shape("the factors", loadings, sizes[dimension], info.n_factors)
    return info


def _write_outcome_model(model: OutcomeModel, panels: list[SavedState]) -> SavedState:
    mode = model.history_mode
    slices: SavedState = {
        "kind": "count" if mode.is_indexed_by_count else "saturated",
        "length": mode.length,
    }
    if isinstance(mode, DoseMode):
        slices |= {"centre": mode.centre, "spread": mode.std_dev}
    return _OUTCOME_MODEL.write(model) | {
        "sample": write_sample(model.sample, panels),
        "terms": _write_terms(model),
        "slices": slices,
        "link": _write_link(model.link),
        "feedback": None if model.is_from_older_release else _FEEDBACK.write(model.feedback),
    }


def _read_outcome_model(state: SavedState, sample: Sample, sizes: Sizes) -> OutcomeModel:
    slices = state["slices"]
    by_count = check_kind(slices, "a tensor", "saturated", "count") == "count"
    mode = make_history_mode(sample, check_count("history", slices["length"], 0), by_count)
    if isinstance(mode, DoseMode):
        mode = replace(mode, centre=slices["centre"], std_dev=slices["spread"])
    is_legacy = state["feedback"] is None
    model = _OUTCOME_MODEL.read(
        state,
        sizes,
        sample=sample,
        terms=_read_terms(state["terms"], sample, sizes),
        history_mode=mode,
        link=_read_link(state["link"], sizes),
        feedback=Feedback() if is_legacy else _read_feedback(state["feedback"], sizes),
        is_from_older_release=is_legacy,
    )
    lags = [model.history or 0, *(lag for lag in model.terms.lags if lag != np.inf)]
    check_consistent("the lags", 0 <= min(lags) <= max(lags) <= _MAX_LAG)
    if len(model.separated_rows):
        check_codes("the separated rows", model.separated_rows, None, sizes["rows"])
    return replace(model, bias_multiplier=float(model.bias_multiplier))


def _read_feedback(state: SavedState, sizes: Sizes) -> Feedback:
    if state["link_lags"] is not None:
        check_kind(state["link_lags"], "lags of the outcome", "binary", *TRANSFORMS)
    feedback = _FEEDBACK.read(state, sizes)
    check_consistent("the level's lags", 0 <= feedback.difference_lag <= _MAX_LAG)
    if feedback.difference_lag:
        check_shape("the level's lags", feedback.level_lags, None, sizes["coefficients"])
    if (lags := feedback.link_lags) is not None:
        check_codes("the link's lags", lags.parents + 1, None, sizes["coefficients"] + 1)
        check_consistent("the link's lags", len(lags.parent_values) in (1, sizes["cells"]))
    return feedback


def _write_link(link: Link) -> SavedState:
    state = _LINK.write(link)
    if extra := link.extra_effects:
        state["further"] = {key: getattr(extra, key) for key in ("codes", "size", "trend")}
        state["further"]["names"] = list(extra.names)
    return state


def _read_link(state: SavedState, sizes: Sizes) -> Link:
    extra = None
    if saved := state.get("further"):
        slopes = np.empty(0) if saved["trend"] is None else saved["trend"]
        slopes = slopes.reshape(-1, saved["codes"].shape[1])
        extra = ExtraEffects(tuple(saved["names"]), saved["codes"], saved["size"], slopes)
    link = _LINK.read(state, sizes, extra_effects=extra)
    if not link.is_linear:
        check_shape("the link's columns", link.columns, sizes["cells"], None)
    return link


def _write_terms(model: OutcomeModel) -> SavedState:
    terms = model.terms
    if isinstance(terms.source, ExpressionTreeSource):
        return _TERMS.write(terms) | _EXPRESSION_TREES.write(terms.source) | {"kind": "recipes"}
    table = tabulate_terms(terms, model.sample, model.never_treated_path)
    return _TERMS.write(terms) | _TABLE.write(table) | {"kind": "table"}


def _read_terms(state: SavedState, sample: Sample, sizes: Sizes) -> TreatmentTerms:
    columns = set(range(sizes["coefficients"]))
    check_consistent("the treatment's terms", set(state["positions"]) <= columns)
    if check_kind(state, "terms", "table", "recipes") == "recipes":
        return _TERMS.read(state, sizes, source=_EXPRESSION_TREES.read(state, sample=sample))
    table = _TABLE.read(state, sizes, treatment=sample.treatment)
    slope_count = sizes["window"] * len(sample.treatment.regressors)
    check_consistent("the terms' slopes", sizes["slopes"] == slope_count)
    return _TERMS.read(state, sizes, source=table)


def _check_parameters(fit: FittedModel, parameters: Parameters, fit_count: int) -> None:
    """Check the shapes of `fit_count` stacked `parameters`, which depend on the model's kind."""
    model = fit.outcome_model
    estimate = fit.point_estimate
    coefficient_count = len(fit.info.exog_names)
    check_shape("the coefficients", parameters.coefficients, fit_count, coefficient_count)

    factors = (parameters.entity, parameters.time, parameters.history)
    for factor, size in zip(factors, (*model.shape, model.history_mode.size), strict=True):
        check_shape(
            "the factors", factor, fit_count, size if estimate.rank else None, estimate.rank
        )

    index_size = estimate.index.shape[-1]
    if not model.link.is_linear:
        extra_count = model.link.extra_effects.size if model.link.extra_effects else 0
        index_size = model.link.columns.shape[1] + sum(model.shape) + extra_count
    check_shape("the index", parameters.index, fit_count, index_size)

    slope_size = 0
    if fit.info.slope_dimensions:
        slope_size = sum(model.shape) + 2 * fit.info.random_slopes[0].scores.shape[1]
    check_shape("the random slopes", parameters.random_slopes, fit_count, slope_size)

    shape = estimate.transition.shape[1:]
    check_consistent("the transition", len(shape) == (3 if model.uses_likelihood else 1))
    if model.uses_likelihood:
        state_count, lag_count, _ = shape
        check_consistent("the moderators", (model.moderator_states < state_count).all())
        treatment_count = (1 + len(fit.info.moderators)) * len(model.sample.treatment.regressors)
        shape = (state_count, lag_count, state_count + coefficient_count + treatment_count)
    check_shape("the transition", parameters.transition, fit_count, *shape)


def upgrade_state(version: int, state: SavedState) -> SavedState:
    """Return a saved `state` of format `version` with the current format's keys."""
    steps = {1: _upgrade_version_1, 2: _upgrade_version_2, 3: _upgrade_version_3}
    for from_version in range(version, VERSION):
        state = steps[from_version](state)
    check_kind(state, "results", "msm")
    # The remaining keys were added without a new version.
    state = upgrade_shared_keys(state)
    state["surface"] = {"feedback": None, "slope_ratio": 1.0} | state["surface"]
    state["record"] = {"shrinkage": None} | state["record"]
    for variance in _list_variances(state):
        variance.setdefault("adjustment", None)
        variance.setdefault("is_textbook", False)
        variance.setdefault("lags", None)
    return state


def _upgrade_version_1(old: SavedState) -> SavedState:
    """Rename the keys, which in version 1 were the fields of its classes."""
    surface = old["surface"]
    record = old["record"]
    panels = list[SavedState]()

    def upgrade_sample(state: SavedState) -> SavedState:
        if not panels or state["panel"] is not surface["sample"]["panel"]:
            panels.append(_rename_keys(state["panel"], step="period_in_words"))
        treatment = {"kind": "binary", "name": record["treatment"], "values": state["treated"]}
        return {
            "panel": len(panels) - 1,
            "treatment": treatment,
            "rows": state["rows"],
            "dropped": state["dropped"],
        }

    terms = surface["terms"]
    mode = surface["mode"]
    new = {
        "kind": "msm",
        "surface": {
            "sample": upgrade_sample(surface["sample"]),
            "terms": _rename_keys(terms["source"], bits="window")
            | {"kind": "table", "positions": terms["positions"], "lags": terms["lags"]},
            "slices": {
                "kind": "count" if mode["counted"] else "saturated",
                "length": mode["length"],
            },
            "link": surface["link"] or {"name": "linear", "columns": np.empty((0, 0))},
            "history": surface["history"],
            "outcome_lags": surface["carry"],
            "fixed_mediators": surface["held"],
            "adjusted": surface["adjusted"],
        },
        "variance": old["uncertainty"] and _upgrade_variance(old["uncertainty"]),
        "record": _rename_keys(
            record,
            kind="model",
            endog_names="outcome_name",
            exog_names="names",
            effects="absorbed",
            sweeps="iterations",
        )
        | _upgrade_messages(record["warnings"], record["notes"])
        | {"correction": "not recorded", "treatment_factors": []},
        "weights": None,
        "panels": panels,
    }
    if old["ipw"] is not None:
        weights = {key.removeprefix("_"): value for key, value in old["ipw"].items()}
        new["weights"] = (
            weights
            | _upgrade_messages([], weights["notes"])
            | {"sample": upgrade_sample(weights["sample"]), "fixed": None}
        )
    return new | {key: old[key] for key in ("point", "fitted", "weight", "selection")}


def _upgrade_variance(old: SavedState) -> SavedState:
    state = _rename_keys(old, unit="cell_unit") | {
        "units": _rename_keys(old["scheme"], mode="side", units="count")
    }
    if (multipliers := old["multipliers"]) is None:
        return state | {"kind": "steps", "size": 1e-3}
    return state | {
        "kind": "draws",
        "keys": multipliers["keys"],
        "seed": multipliers["seed"],
        "failures": list(old["failures"]),
    }


def _upgrade_messages(warnings: list[str], notes: list[str]) -> SavedState:
    """Version 1 kept no categories, and marked some warnings among the notes."""
    texts = warnings + [
        note.removeprefix(_WARNING_PREFIX) for note in notes if note.startswith(_WARNING_PREFIX)
    ]
    return {
        "warnings": [["TsmsmWarning", text] for text in texts],
        "notes": [note for note in notes if not note.startswith(_WARNING_PREFIX)],
    }


def _rename_keys(state: SavedState, **names: str) -> SavedState:
    return {names.get(key, key): value for key, value in state.items()}


def _upgrade_version_2(state: SavedState) -> SavedState:
    """Add empty flat factors and heterogeneous effects; split the correction's description."""
    correction, _, parts = state["record"]["correction"].partition(" (")
    record = {"correction": correction, "corrected": parts[:-1].split(" and ") if parts else []}
    record |= {"flat_factors": [], "spreads": [], "uneven": []}
    _add_parameter(state, "uneven")
    return state | {"record": state["record"] | record}


def _upgrade_version_3(state: SavedState) -> SavedState:
    """Add an empty transition and moderators, and the keys that were optional until version 4."""
    record = {"dispersion": None} | state["record"]
    surface = state["surface"]
    # Where the direct lag weights were not saved, the total ones replace them. The random slopes
    # are standardised, so their prior variance is 1.
    random_slopes = [
        [*fields[:7], fields[7] if len(fields) > 7 else fields[2], 1.0]
        for fields in record["uneven"]
    ]
    empty = np.empty(0, np.int64)
    surface = {"set_aside": empty, "within_panel": False} | surface
    surface["link"] = {"offset": None} | surface["link"]
    _add_parameter(state, "transition")
    return state | {
        "surface": surface | {"moderators": None, "moderator_states": empty},
        "record": record | {"uneven": random_slopes, "moderators": [], "likelihood_rows": {}},
        "weights": state["weights"] and {"fitted": None} | state["weights"],
    }


def _add_parameter(state: SavedState, key: str) -> None:
    """Give the fit and all its draws an empty array of parameters under a new key."""
    draws = [variance["alternatives"] for variance in _list_variances(state)]
    for parameters in (state["point"], *draws):
        parameters[key] = parameters["coefficients"][:, :0]


def _list_variances(state: SavedState) -> list[SavedState]:
    """List the saved one-way variances."""
    variance = state["variance"]
    return variance.get("parts", [variance]) if variance else []
