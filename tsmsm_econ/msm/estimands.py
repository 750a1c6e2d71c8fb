"""Estimands: which histories an effect compares, and over which cells."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from .._typing import BoolArray, Label
from ..exceptions import FormulaError
from ..panel.adoption import is_permanent_treatment
from ..panel.treatment import Dose, HistoryPair, Levels, Shift, TreatmentPath, get_reference
from ..validation import (
    MAX_LAG_LENGTH,
    check_count,
    check_flag,
    format_count,
    format_list,
    to_bounded_list,
)
from .outcome_model import OutcomeModel

History = str | Iterable[Label]  # As a user writes it, oldest first.

_MAX_FINITE_RUN_PERIODS = 25
_DOSE_QUANTILES = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mean over some cells of the outcome under one history minus that under another.

    Attributes
    ----------
    comparisons : one pair of histories, or one for each label of `index`.
    eligible_mask : (cells,) the mask of the cells to average over.
    is_long_run : whether the histories are sustained for ever.
    scale : multiplies the difference, to turn a small shift of a dose into a derivative.
    is_versus_never : whether it compares the observed history with no treatment in the window.
    is_versus_reference : whether it compares with the reference, though its name does not say so.
    separated_rule : selects the rows dropped for separation that are averaged as zero effects.
    separated_mask : (panel rows,) the mask of those rows; overrides `separated_rule`.
    is_requested : whether the user specified its histories or doses.
    per_unit : whether to divide by the dose, where doses lie on both sides of the reference.
    meaning : for an ATET, the treatment whose effect it is.
    """

    name: str
    comparisons: list[HistoryPair]
    eligible_mask: BoolArray
    index: pd.Index | None = None
    is_long_run: bool = False
    scale: float = 1.0
    is_versus_never: bool = False
    is_versus_reference: bool = False
    separated_rule: Literal["treated", "complete history", "none"] = "complete history"
    separated_mask: BoolArray | None = None
    is_requested: bool = False
    per_unit: bool = False
    meaning: str = ""

    @property
    def max_lags(self) -> list[int]:
        """For each comparison, the largest lag at which its histories differ."""
        return [
            max((j for j in range(len(second)) if not first or first[j] != second[j]), default=0)
            for first, second in self.comparisons
        ]

    @property
    def length(self) -> int:
        """The number of periods in its longest history."""
        return max(len(second) for _, second in self.comparisons)

    @property
    def is_by_horizon(self) -> bool:
        """Whether it has one comparison for each horizon."""
        return self.index is not None and self.index.name == "horizon"

    def mark_separated_rows(self, model: OutcomeModel) -> BoolArray:
        """Mark the rows dropped for separation that count in the average."""
        sample = model.sample
        if self.separated_mask is not None:
            return self.separated_mask[model.separated_rows]
        if self.separated_rule == "treated":
            return replace(sample, rows=model.separated_rows).treated_mask
        # Horizons beyond the panel's length are averaged over cells with shorter histories.
        age = sample.panel.periods_since_entry
        min_age = min(model.get_min_age(self.length), age[sample.rows[self.eligible_mask]].min())
        return age[model.separated_rows] >= min_age


@dataclass(frozen=True)
class _Change:
    """A change of treatment from `off` to `on`. Unchanged periods get `baseline`."""

    on: float | Shift
    off: float | Shift
    baseline: float | Shift
    scale: float = 1.0

    def make_histories(self, changed: list[bool]) -> HistoryPair:
        """Return the histories with `on` and with `off` in the `changed` periods, newest first."""
        on = tuple(self.on if is_changed else self.baseline for is_changed in changed)
        off = tuple(self.off if is_changed else self.baseline for is_changed in changed)
        return on, off


def _make_change(model: OutcomeModel, dose: Label = None) -> _Change:
    """Return the change from the reference to `dose`.

    Without `dose`, it is to the only other level, or a central difference in the dose.
    """
    treatment = model.sample.treatment
    if dose is not None:
        return _Change(treatment.encode_value(dose), get_reference(treatment), treatment.reference)
    if isinstance(treatment, Levels):
        if len(treatment.non_reference_codes) > 1:
            raise ValueError(
                f"{treatment.name!r} has several levels. Say which to compare with the reference: "
                "dose= one of "
                f"{format_list(map(treatment.decode_value, treatment.non_reference_codes), 30)}."
            )
        return _Change(treatment.non_reference_codes[0], treatment.reference, treatment.reference)
    assert isinstance(treatment, Dose)
    if model.terms.non_differentiable_names:
        raise FormulaError(
            f"{format_list(model.terms.non_differentiable_names)} has a jump or an "
            "infinite slope in the dose, so a derivative would not give its effect. Use "
            "contrast(), dose_response() or dose=."
        )
    return _Change(
        Shift(treatment.derivative_step),
        Shift(-treatment.derivative_step),
        Shift(0.0),
        0.5 / treatment.derivative_step,
    )


def _describe_change(model: OutcomeModel, change: _Change) -> str:
    """Return the suffix of an effect's name that states what is compared."""
    treatment = model.sample.treatment
    if isinstance(change.on, Shift) or isinstance(change.off, Shift):
        return ", per unit of dose"
    if treatment.is_binary:
        return ""
    return f", {treatment.format_code(change.on)} against {treatment.format_code(change.off)}"


def make_atet(model: OutcomeModel, versus: str) -> Estimand:
    """The effect on the treated, against none now ("current") or at any time ("never")."""
    treatment = model.sample.treatment
    against_never = versus == "never"
    pair: HistoryPair = (
        None,
        model.never_treated_path if against_never else (get_reference(treatment),),
    )
    if treatment.is_binary and not against_never:
        pair = ((1,), (0,))
    return Estimand(
        "ATET against never" if against_never else "ATET",
        [pair],
        model.sample.treated_mask,
        is_versus_never=against_never,
        is_versus_reference=True,
        separated_rule="treated",
        per_unit=treatment.kind != "categorical" and not model.is_from_older_release,
        meaning="whole window" if against_never else "current period",
    )


def make_ate(model: OutcomeModel) -> Estimand:
    """The current treatment's effect over all cells: each level's, or the slope in a dose."""
    treatment = model.sample.treatment
    if isinstance(treatment, Levels) and not treatment.is_binary:
        estimand = make_dose_response(
            model, map(treatment.decode_value, treatment.non_reference_codes)
        )
        return replace(estimand, name="ATE", is_requested=False, is_versus_reference=True)
    change = _make_change(model)
    name = "ATE" if treatment.is_binary else "Average slope"
    every_cell = np.ones(len(model.sample), dtype=bool)
    return Estimand(name, [change.make_histories([True])], every_cell, scale=change.scale)


def make_dose_response(
    model: OutcomeModel,
    values: Iterable[Label] | Label,
    sustained: bool = False,
    reference: Label = None,
) -> Estimand:
    """Each dose against the reference, now or throughout the window."""
    treatment = model.sample.treatment
    is_requested = values is not None
    if values is None and isinstance(treatment, Levels):
        values = treatment.labels
    elif values is None:
        values = np.unique(np.quantile(model.sample.current_treatment, _DOSE_QUANTILES))
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    doses = to_bounded_list(values, "doses", MAX_LAG_LENGTH)
    if not (codes := list(dict.fromkeys(map(treatment.encode_value, doses)))):
        raise ValueError("values= must hold at least one dose.")
    reference_path: TreatmentPath = (get_reference(treatment),)
    if check_flag("sustained", sustained):
        is_unbounded = math.isinf(model.direct_lag_length) or model.has_outcome_lags
        if model.history is None and is_unbounded:
            raise ValueError("With history=None a sustained dose has no length. Use contrast().")
        reference_path = model.never_treated_path[: model.history] or reference_path
    reference_code = treatment.reference
    if reference is not None:
        reference_code = treatment.encode_value(reference)
        reference_path = (reference_code,) * len(reference_path)
    return Estimand(
        f"Effect of {'a sustained' if sustained else 'the current'} {treatment.name} against "
        f"{treatment.format_code(reference_code)}",
        [((code,) * len(reference_path), reference_path) for code in codes],
        model.mark_complete_histories(len(reference_path)),
        pd.Index(
            [treatment.decode_value(code) for code in codes],
            name="dose" if isinstance(treatment, Dose) else "level",
        ),
        is_requested=is_requested,
    )


def parse_history(model: OutcomeModel, history: History) -> TreatmentPath:
    """Parse a user's `history`, and reject one that is longer than the model's lag length."""
    path = model.sample.treatment.parse_history(history)
    if model.exceeds_effect_lags(len(path)):
        raise ValueError(
            f"The history {history!r} is longer than the model's history={model.history}. "
            "Shorten it, or fit with a longer history."
        )
    return path


def make_contrast(model: OutcomeModel, first: TreatmentPath, second: TreatmentPath) -> Estimand:
    """One history against another, over the cells with enough earlier periods."""
    names = [model.sample.treatment.format_history(path) for path in (first, second)]
    if len(first) != len(second):
        raise ValueError(f"The histories {names[0]!r} and {names[1]!r} must have the same length.")
    among = model.mark_complete_histories(len(first))
    return Estimand(" against ".join(names), [(first, second)], among)


def make_period_estimand(model: OutcomeModel, name: str, changed: list[bool]) -> Estimand:
    """The effect of treatment in the `changed` periods, newest first, for specification tests.

    It has a comparison for each level. A dose without a derivative goes from minimum to maximum.
    """
    treatment = model.sample.treatment
    doses = model.sample.current_treatment
    if isinstance(treatment, Levels):
        changes = [
            _make_change(model, treatment.decode_value(code))
            for code in treatment.non_reference_codes
        ]
    elif model.terms.non_differentiable_names:
        changes = [_Change(doses.max(), doses.min(), Shift(0.0))]
    else:
        changes = [_make_change(model)]
    pairs = [change.make_histories(changed) for change in changes]
    index = pd.RangeIndex(len(changes))
    among = model.mark_complete_histories(len(changed))
    return Estimand(name, pairs, among, index, scale=changes[0].scale)


def make_dynamic_effects(
    model: OutcomeModel, horizon: int | None, cumulative: bool, dose: Label = None
) -> Estimand:
    """A one-off or sustained treatment against none, by periods since it began."""
    if horizon is None and model.history is None:
        raise ValueError("With history=None, say how far to look: dynamic_effects(horizon=5).")
    lag_length = model.direct_lag_length
    window = model.history or (1 if math.isinf(lag_length) else int(lag_length))
    max_horizon = window - 1 if horizon is None else check_count("horizon", horizon, 0)
    is_sustained = check_flag("cumulative", cumulative)
    change = _make_change(model, dose)
    among = model.mark_complete_histories(max(max_horizon + 1, window))
    if not among.any() and _is_time_invariant(model, change, window):
        among = model.mark_complete_histories(window)
    elif not among.any():
        sample = model.sample
        raise ValueError(
            f"No cell has a past of {max_horizon} periods, and this model's effect differs from "
            f"cell to cell. Ask for horizon={sample.panel.periods_since_entry[sample.rows].max()} "
            "or less."
        )
    return Estimand(
        f"Effect of a {'sustained' if is_sustained else 'one-off'} "
        f"treatment{_describe_change(model, change)}",
        [
            change.make_histories([is_sustained] * h + [True] + [False] * (window - h - 1))
            for h in range(max_horizon + 1)
        ],
        among,
        pd.Index(list(range(max_horizon + 1)), name="horizon"),
        is_requested=dose is not None,
        scale=change.scale,
    )


def _is_time_invariant(model: OutcomeModel, change: _Change, window: int) -> bool:
    """Check whether each entity's direct effects are the same in all its periods.

    Only then can the outcome's lags propagate them to horizons beyond the panel's length.
    """
    if model.uses_likelihood:  # The entity's first cell substitutes for earlier periods.
        return not math.isinf(model.direct_lag_length)
    if model.history_mode.length or math.isinf(model.direct_lag_length):
        return False
    entity = model.sample.entity
    terms = model.terms
    on, off = change.make_histories([True] * window)
    term_changes = terms.evaluate_history(on or ()) - terms.evaluate_history(off)
    first_changes = term_changes[np.searchsorted(entity, entity)]
    tolerance = 1e-6 * np.abs(term_changes).max(axis=0)
    return bool((np.abs(term_changes - first_changes) <= tolerance).all())


def make_long_run(model: OutcomeModel, dose: Label = None) -> Estimand:
    """Return the estimand that compares permanent treatment with no treatment."""
    if math.isinf(model.direct_lag_length):
        term = model.feedback.added_term or "A term such as cum(a)"
        raise FormulaError(
            f"{term} grows for ever, so there is no limit. Use dynamic_effects(horizon=..., "
            "cumulative=True), or write the term with a window."
        )
    length = max(int(model.direct_lag_length), 1)
    change = _make_change(model, dose)
    return Estimand(
        f"Long-run effect{_describe_change(model, change)}",
        [change.make_histories([True] * length)],
        model.mark_complete_histories(length),
        is_long_run=True,
        is_requested=dose is not None,
        scale=change.scale,
    )


def make_finite_run(model: OutcomeModel, dose: Label = None) -> Estimand:
    """Sustained treatment against none, for as long as half of the cells could have had it."""
    sample = model.sample
    length = min(
        int(np.median(sample.panel.periods_since_entry[sample.rows])) + 1, _MAX_FINITE_RUN_PERIODS
    )
    estimand = make_dynamic_effects(model, length - 1, True, dose)
    name = estimand.name.replace(
        "a sustained treatment", f"{format_count(length, 'period')} of treatment"
    )
    return replace(estimand, name=name, comparisons=estimand.comparisons[-1:], index=None)


def get_first_lag(model: OutcomeModel) -> int:
    """Return the smallest lag of the treatment that a term reads; 0 if no term reads one."""
    return int(min((lag for lag in model.terms.lags if lag < math.inf), default=0))


def choose_main_kind(model: OutcomeModel) -> str:
    """Choose the main effect: the first in the summary, and the target of tests and refits.

    Returns "lagged", "slope", "range", "never" or "current". If treatment is nearly absorbing, the
    effect of switching it off in the current period is not identified, so the kind is "never".
    """
    treatment = model.sample.treatment
    if get_first_lag(model) and not (model.history_mode.length or model.is_from_older_release):
        return "lagged"
    if isinstance(treatment, Dose) and not model.terms.non_differentiable_names:
        return "slope"
    if isinstance(treatment, Dose) and not treatment.has_reference:
        return "range"
    is_never = is_permanent_treatment(model.sample) and not _has_only_differences(model)
    return "never" if is_never else "current"


def _has_only_differences(model: OutcomeModel) -> bool:
    """Return whether a sustained treatment changes no term, as in a first-difference regression."""
    terms = model.terms
    sample = model.sample
    if (
        model.is_from_older_release
        or model.history_mode.length
        or not 1 < terms.lag_length < math.inf
    ):
        return False
    length = int(terms.lag_length)
    lowest, highest = sample.current_treatment.min().item(), sample.current_treatment.max().item()
    return np.allclose(
        terms.evaluate_history((lowest,) * length), terms.evaluate_history((highest,) * length)
    )


def make_main_estimand(model: OutcomeModel, kind: str | None = None) -> Estimand:
    """The estimand of the main effect. `kind` defaults to the model's `choose_main_kind`."""
    kind = kind or choose_main_kind(model)
    if kind == "lagged":
        lag = get_first_lag(model)
        name = f"Effect {format_count(lag, 'period')} later"
        estimand = make_period_estimand(model, name, [False] * lag + [True])
        treatment = model.sample.treatment
        if isinstance(treatment, Levels) or model.terms.non_differentiable_names:
            on, off = (path[-1] for path in estimand.comparisons[0] if path)
            name += _describe_change(model, _Change(on, off, off))
        return replace(estimand, name=name, comparisons=estimand.comparisons[:1], index=None)
    if kind == "range":
        low, high = np.nanquantile(model.sample.panel_treatment, [0.1, 0.9])
        return make_contrast(model, (high,), (low,))
    return make_ate(model) if kind == "slope" else make_atet(model, kind)


def list_main_estimands(model: OutcomeModel) -> list[Estimand]:
    """List the estimands of the summary's table of effects."""
    kind = choose_main_kind(model)
    main = make_main_estimand(model, kind)
    has_ate = kind == "current" and isinstance(model.sample.treatment, Levels)
    return [main, make_ate(model)] if has_ate else [main]
