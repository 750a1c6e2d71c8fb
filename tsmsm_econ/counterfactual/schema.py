"""The saved state of a counterfactual model. See `storage.schema` for the conventions."""

import re
from dataclasses import replace

from ..inference.estimates import Estimates
from ..panel.adoption import AdoptionTiming
from ..panel.sample import Sample
from ..storage import schema as shared
from ..storage.archive import SavedState
from ..storage.schema import Field, Schema, Sizes
from .effects import Imputation, mark_switcher_cells
from .estimator import SyntheticWeights
from .variance import CellDraws, ImputationDraws, LinearDraws, PlaceboResiduals

KIND = "counterfactual"
_EXPOSURE = Schema(
    AdoptionTiming,
    Field("status_quo", "cells", attribute="baseline_treatment"),
    Field("exposed", "cells", attribute="is_exposed"),
    Field("doubtful", "cells", attribute="has_unknown_exposure"),
    Field("horizon", "cells"),
    Field("cohort", "cells"),
)
_ESTIMATES = Schema(
    Estimates,
    Field("value", "terms"),
    Field("root", "_ terms", attribute="cov_factor"),
    Field("df", "terms"),
)
_WEIGHTS = Schema(
    SyntheticWeights,
    Field("cohort", "entities"),
    Field("donors", "cohorts entities"),
    Field("times", "cohorts times"),
)
_CELL_DRAWS = Schema(
    CellDraws,
    Field("codes", "draws switcher_cells"),
    Field("centre", "switcher_cells"),
    Field("step", "switcher_cells", attribute="quantisation_step"),
)
_LINEAR_DRAWS = Schema(
    LinearDraws,
    Field("centre", "switcher_cells"),
    Field("steps", "draws parameters", attribute="parameter_changes"),
    Field("shares", "switchers times", attribute="period_weights"),
    Field("entity", "switcher_cells", bound="switchers"),
    Field("time", "switcher_cells", bound="times"),
    Field("covariates", "switcher_cells terms"),
)
_DRAWS_BY_KIND: frozendict[str, Schema] = frozendict(
    {"coded donors": _CELL_DRAWS, "linear": _LINEAR_DRAWS}
)
_PLACEBO_RESIDUALS = Schema(
    PlaceboResiduals,
    Field("borrowed", schema=_CELL_DRAWS, attribute="errors"),
    Field("donors", "switcher_cells", attribute="donor_counts"),
)
_IMPUTATION = Schema(
    Imputation,
    Field("outcome", "cells"),
    Field("predicted", "cells"),
    Field("shifts", "_ switcher_cells", is_optional=True, attribute="error_shifts"),
    Field("coefficients", schema=_ESTIMATES),
    Field("weights", schema=_WEIGHTS, is_optional=True),
    "method",
    "rank",
    "formula",
    Field("absorbed", attribute="other_effect_names"),
    "notes",
    union="has_union_intervals",
    signed="detects_mixed_signs",
    outcome_name="endog_names",
    names="exog_names",
    facts="summary_rows",
)


def write(imputation: Imputation) -> SavedState:
    """Return the saved state, which omits the evaluated formulas."""
    panels: list[SavedState] = []
    return {
        "kind": KIND,
        "sample": shared.write_sample(imputation.sample, panels),
        "panels": panels,
        "variance": imputation.uncertainty and _write_variance(imputation.uncertainty),
        "others": {
            label: _ESTIMATES.write(atet) for label, atet in imputation.alternative_atets.items()
        },
        **_EXPOSURE.write(imputation.exposure),
        **_IMPUTATION.write(imputation),
        **shared.write_checks(imputation.checks),
    }


def read(state: SavedState) -> Imputation:
    """Build and check the fit whose state `write` returned, in this release or an earlier one."""
    state = _upgrade(state)
    panels = [shared.PANEL.read(panel) for panel in state["panels"]]
    sample = shared.read_sample(state["sample"], panels)
    sizes = {
        "cells": len(sample),
        "entities": len(sample.entities),
        "times": len(sample.times),
        "terms": len(state["names"]),
        "parameters": len(sample.times) + len(state["names"]),
    }
    exposure = _EXPOSURE.read(state, sizes)
    status_quo = replace(sample.treatment, values=exposure.baseline_treatment)
    shared.check_levels("the status quo", status_quo)
    predicted = Field("predicted", "cells").read(state, sizes)
    switcher_mask = mark_switcher_cells(sample, exposure, predicted)
    sizes["switcher_cells"] = int(switcher_mask.sum())
    imputation = _IMPUTATION.read(
        state,
        sizes,
        sample=sample,
        exposure=exposure,
        uncertainty=state["variance"] and _read_variance(state["variance"], sample, sizes),
        alternative_atets={label: _ESTIMATES.read(atet) for label, atet in state["others"].items()},
        other_levels_atet=state["other_levels"] and _ESTIMATES.read(state["other_levels"]),
        checks=shared.read_checks(state),
    )
    if (weights := imputation.weights) is not None:
        shared.check_codes("the cohorts", weights.cohort + 1, None, len(weights.times) + 1)
    return imputation


def _write_variance(uncertainty: ImputationDraws) -> SavedState:
    errors = uncertainty.prediction_errors
    kind = "linear" if isinstance(errors, LinearDraws) else "coded donors"
    return {
        "kind": kind,
        "gaps": _DRAWS_BY_KIND[kind].write(errors),
        "coefficients": uncertainty.coefficients,
        **shared.write_log(uncertainty.log),
        **_PLACEBO_RESIDUALS.write(uncertainty.placebo_residuals),
    }


def _read_variance(state: SavedState, sample: Sample, sizes: Sizes) -> ImputationDraws:
    kind = shared.check_kind(state, "standard errors", *_DRAWS_BY_KIND)
    log = shared.read_log(state)
    shared.check_units(log.units, sample)
    draw_sizes = sizes | {"draws": len(log.success_indices)}
    errors = _DRAWS_BY_KIND[kind].read(state["gaps"], draw_sizes)
    return ImputationDraws(
        log, errors, state["coefficients"], _PLACEBO_RESIDUALS.read(state, sizes)
    )


def _upgrade(state: SavedState) -> SavedState:
    """Add the keys that earlier releases did not write, and convert their draws."""
    defaults = {"shifts": None, "union": False, "signed": False, "weights": None}
    state = defaults | shared.upgrade_shared_keys(state)
    if "absorbed" not in state:  # Version 2 lists the terms only in a summary row.
        pattern = r"EntityTrends|FixedEffects\(.*?\)(?=, Fixed|$)"
        terms = state["facts"].get("Also absorbed", "")
        state["absorbed"] = re.findall(pattern, terms)
    # Without shifts, only its label identifies the ATET under the other setting of `levels`.
    others = [atet for label, atet in state["others"].items() if " with levels=" in label]
    state["other_levels"] = None
    if others and state["shifts"] is None:
        state["other_levels"] = others[0]
    if (variance := state["variance"]) and variance["kind"] == "donors":
        variance["kind"] = "coded donors"
        for key in ("gaps", "borrowed"):
            variance[key] = _CELL_DRAWS.write(CellDraws.from_values(variance[key]))
    return state
