"""Event studies: effects by horizon, the pre-trend test, and Rambachan and Roth's bounds."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import scipy
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._typing import BoolArray, FloatArray
from ..diagnostics import Diagnostic, DiagnosticsMixin, emit_checks, format_check_notes
from ..inference.estimates import Estimates
from ..inference.honest import BiasRestriction, EventStudyDifferences
from ..inference.small_sample import compute_joint_df
from ..panel.period_labels import parse_event_times
from ..tables.table import Table, format_number
from ..validation import check_between, check_choice, check_horizons, format_list, to_bounded_list
from .effect import Effect, HypothesisTest, emit_warnings, run_zero_test
lazy from ..plots.axes import PlotSeries
lazy from ..plots.effects import plot_honest_bounds
lazy from ..tables.summary import Summary

STD_ERR_REQUIRED_MESSAGE = "{} needs standard errors, and the fit has none. Give reps=499."
_MAX_BOUND_COUNT = 1000
_BOUND_MEANINGS = {
    "relative": "largest step of the bias, over the largest earlier one",
    "smooth": "largest change in the bias's slope, per period",
}


@dataclass(frozen=True, eq=False)
class Placebo:
    """Estimates that should be zero, with the numbers of independent units for each.

    Attributes
    ----------
    switcher_counts, control_counts : the effective numbers of independent units.
    switcher_share : the share of the switchers' variance that is estimated from their own data.
    """

    effect: Effect
    switcher_counts: FloatArray
    control_counts: FloatArray
    switcher_share: FloatArray

    def run_test(self, null: str, mask: BoolArray) -> PlaceboTest:
        """Test that the estimates in `mask` are all zero, with an equivalence bound."""
        effect = _select_estimates(self.effect, mask)
        estimates = effect.estimates
        if (count := int(mask.sum())) > 1:
            switchers = self.switcher_counts[mask].min()
            controls = self.control_counts[mask].min()
            share = self.switcher_share[mask].min() * controls / (switchers + controls)
            df = compute_joint_df(count, share, switchers - 1, controls - 1)
            estimates = replace(estimates, df=np.full(count, df))
        test = replace(run_zero_test(null, estimates), note=" ".join(effect.notes))
        equivalence = float(np.abs(effect.estimates.compute_interval(0.1)).max())
        return PlaceboTest(**vars(test), equivalence=equivalence, placebo=effect)


@dataclass(frozen=True, repr=False, kw_only=True)
class PlaceboTest(HypothesisTest):
    """A test that some held-out estimates are all zero.

    Attributes
    ----------
    equivalence : float
        The smallest bound on every true absolute value that two one-sided tests at 5% establish.
        A large p-value supports the null only if this bound is small relative to the effect.
    placebo : Effect
        The estimates themselves, with a `summary_frame` and a `plot`.
    """

    equivalence: float
    placebo: Effect = field(compare=False)

    def __repr__(self) -> str:
        lines = super().__repr__().split("\n")
        lines.insert(2, f"All lie within {format_number(self.equivalence)} of zero, at 5%.")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventStudy(Effect):
    """Effects by periods since a switch, from `event_study` or `CounterfactualResults.event_study`.

    It is an `Effect` that also averages over horizons, tests the pre-trend, and bounds the bias.
    For a `Counterfactual`, the test and the bounds refit the model without the periods before each
    switch. Event studies from loaded results, and pickled ones, therefore support only `average`.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> data = tm.datasets.load_turnout()
    >>> model = tm.Counterfactual.from_formula(
    ...     "turnout ~ 1", data, entity="state", time="year", treatment="edr"
    ... )
    >>> results = model.fit(method="parallel", reps=49, seed=0)
    >>> study = results.event_study(range(-3, 4))
    >>> study.pretrend_test().placebo.estimate.index.tolist()
    [-3, -2, -1]
    >>> study.honest(bounds=[1, 2]).summary_frame().shape
    (2, 2)
    >>> bool(abs(results.event_study().average().estimate - results.atet().estimate) < 1e-9)
    True
    """

    _reference: int
    _average: Callable[[list[int], bool], Effect]
    _estimate_placebo: Callable[[list[int] | None], Placebo]
    _estimate_path: Callable[[BiasRestriction, list[int]], Effect]

    def average(
        self,
        horizons: int | Iterable[int] | None = None,
        weights: Literal["cells", "equal"] = "cells",
    ) -> Effect:
        """Average the effect over horizons.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            A subset of the event study's horizons. Default: all horizons >= 0.
        weights : {"cells", "equal"}
            Weight each horizon by its number of switchers (or their total weight), or equally.

        Returns
        -------
        Effect
            A single effect or, with ``by=``, one per group, averaged over that group's horizons.
        """
        check_choice("weights", weights, ("cells", "equal"))
        available = self._labels[~np.isnan(self.estimates.value)].unique(level=-1)
        selected = sorted(available[available >= 0])
        if horizons is not None:
            selected = _parse_horizons(horizons)
        if not selected or set(selected) - set(available):
            raise ValueError(
                "horizons must be among those with an estimate: "
                f"{format_list(sorted(available), 40)}."
            )
        effect = self._average([int(h) for h in selected], weights == "equal")
        weighting = "equally" if weights == "equal" else "by their cells"
        note = f"The mean is over horizons {format_list(selected, 40)}, weighted {weighting}."
        effect = replace(effect, name=f"{self.name}, averaged", notes=[note, *effect.notes])
        return emit_warnings(effect, self.checks)

    def pretrend_test(self, horizons: int | Iterable[int] | None = None) -> PlaceboTest:
        """Test that held-out estimates before the switch are all zero.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            Negative horizons, before any anticipation. Default: the event study's horizons nearest
            to the switch, as many as the pre-treatment periods and degrees of freedom allow. For
            ``method="forecast"`` the note adds a second test without the last three periods,
            because that method allows switching to depend on their outcomes.

        Returns
        -------
        PlaceboTest
            Hotelling's F over the horizons and any groups, with `statistic`, `pvalue` and
            `equivalence`. Its `placebo` holds the estimates.
        """
        requested = None if horizons is None else _parse_horizons(horizons)
        if requested and requested[-1] > self._reference:
            raise ValueError(
                f"A pre-trend lies at horizons up to {self._reference}; got {requested[-1]}."
            )
        placebo = self._estimate_placebo(requested)
        estimates = placebo.effect.estimates
        horizon = placebo.effect._labels.get_level_values(-1)
        if missing := sorted(set(requested or []) - set(horizon[np.isfinite(estimates.std_err)])):
            raise ValueError(
                f"There is no estimate with a standard error at the horizons "
                f"{format_list(missing)}. Give other horizons."
            )
        if not (tested_mask := estimates.std_err > 0).any():
            raise ValueError(
                "There is nothing to test: each horizon before the switch is zero by construction, "
                "or has no standard error. Give the event study earlier horizons."
            )
        # Hotelling's test loses power as the number of restrictions nears the degrees of freedom.
        while (
            not requested
            and horizon[tested_mask].nunique() > 1
            and _has_too_many_restrictions(estimates, tested_mask)
        ):
            tested_mask &= horizon > horizon[tested_mask].min()
        tested_horizons = sorted(set(horizon[tested_mask]))
        null = f"there is no effect at the horizons {format_list(tested_horizons, 20)}"
        emit_checks(placebo.effect.checks, self.checks)
        return placebo.run_test(null, tested_mask)

    def honest(
        self,
        kind: BiasRestriction = "relative",
        bounds: float | Iterable[float] = (0.5, 1, 2),
        horizons: int | Iterable[int] = 0,
        *,
        alpha: float = 0.05,
    ) -> HonestBounds:
        """Give Rambachan and Roth's intervals, which allow for a violation of parallel trends.

        Parameters
        ----------
        kind, bounds, horizons, alpha
            As in `honest_bounds`.

        Returns
        -------
        HonestBounds
            With `summary_frame`, `breakdown` and `plot`.

        Notes
        -----
        A `Counterfactual` measures effects relative to all pre-treatment periods, and the bounds
        relative to the last one, so their `estimate` differs. For ``method="forecast"``, the
        ``"relative"`` bounds keep the forecast's effects, and take the pre-treatment changes in
        the bias from a placebo that ends before any Ashenfelter dip.
        """
        if self._labels.nlevels > 1:
            raise ValueError("honest cannot go with by=. Fit one group at a time, with subset=.")
        path = self._estimate_path
        result = _compute_bounds(path, self._reference, kind, bounds, horizons, alpha)
        emit_checks(result._checks, self.checks)
        return result


def make_event_study(
    curve: Effect,
    reference: int,
    average: Callable[[list[int], bool], Effect],
    estimate_placebo: Callable[[list[int] | None], Placebo],
    estimate_path: Callable[[BiasRestriction, list[int]], Effect],
) -> EventStudy:
    """Combine the effects by horizon in `curve` with the estimator's operations on them.

    Parameters
    ----------
    reference
        The last horizon that the switch cannot have affected.
    average
        Averages over the given horizons within each group; with equal weights if its second
        argument is true.
    estimate_placebo
        Estimates effects at pre-treatment horizons, which are held out of the fit.
    estimate_path
        Estimates changes from the reference period, given the kind of bound and the horizons.
    """
    return EventStudy(
        **{item.name: getattr(curve, item.name) for item in fields(Effect)},
        _reference=reference,
        _average=average,
        _estimate_placebo=estimate_placebo,
        _estimate_path=estimate_path,
    )


def make_group_horizon_index(groups: pd.Index | None, horizons: list[int]) -> pd.Index:
    """Return the (group, horizon) product index, or the horizon index if `groups` is None."""
    index = pd.Index(horizons, name="horizon")
    return index if groups is None else pd.MultiIndex.from_product([groups, index])


def _has_too_many_restrictions(estimates: Estimates, tested_mask: BoolArray) -> bool:
    """Return whether the restrictions exceed half the degrees of freedom."""
    assert estimates.draws is not None
    df = min(estimates.df[tested_mask].min(), len(estimates.draws) - 1)
    return bool(2 * tested_mask.sum() > df)


def _select_estimates(effect: Effect, mask: BoolArray) -> Effect:
    estimates = effect.estimates
    assert estimates.draws is not None
    selected = Estimates(
        estimates.value[mask],
        estimates.cov_factor[:, mask],
        estimates.df[mask],
        estimates.draws[:, mask],
        inflation=np.full(len(mask), estimates.inflation)[mask],
    )
    counts = {name: column[mask] for name, column in effect.counts.items()}
    return replace(effect, estimates=selected, index=effect._labels[mask], counts=counts)


@dataclass(frozen=True, eq=False, repr=False)
class HonestBounds(DiagnosticsMixin):
    """Rambachan and Roth's intervals, from `EventStudy.honest` or `honest_bounds`."""

    _differences: EventStudyDifferences
    _kind: BiasRestriction
    _bounds: list[float]
    _alpha: float
    _title: str
    _notes: list[str]
    _diagnostics: list[Diagnostic]

    @property
    def estimate(self) -> float:
        """The effect as measured from the reference period, with no allowance for bias."""
        differences = self._differences
        changes = differences.value[differences.pre_count :]
        return float(differences.weights @ changes * differences.scale)

    @cached_property
    def breakdown(self) -> float:
        """The bound at which the interval first contains zero; 0 if it does at every bound."""
        return self._differences.find_breakdown(self._kind, self._alpha)

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the intervals.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by bound.
        """
        index = pd.Index(self._bounds, name="bound")
        return pd.DataFrame(self._intervals, index, ["lower", "upper"])

    def plot(
        self, *, ax: Axes | None = None, label: str | None = None, color: Any = None
    ) -> Figure:
        """Draw the interval at each bound, and the interval that assumes zero bias.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.
        label, color : optional
            As in `Effect.plot`. Intervals that share an `ax` must be of one kind.

        Returns
        -------
        Figure
        """
        unbiased_interval = self._differences.compute_interval("relative", 0, self._alpha)
        series = PlotSeries(label, self.summary_frame(), color)
        return plot_honest_bounds(
            series, unbiased_interval, _BOUND_MEANINGS[self._kind], self._title, ax
        )

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    @cached_property
    def _intervals(self) -> list[tuple[float, float]]:
        return [
            self._differences.compute_interval(self._kind, b, self._alpha) for b in self._bounds
        ]

    @property
    def _checks(self) -> list[Diagnostic]:
        return self._diagnostics

    def _summary(self) -> Summary:
        notes = [
            f"The bound is the {_BOUND_MEANINGS[self._kind]}.",
            f"The estimate is {format_number(self.estimate)}, and the interval holds zero from "
            f"a bound of {self.breakdown:.3g} on.",
            *self._notes,
            *format_check_notes(self._diagnostics),
        ]
        return Summary(self._title, [Table.from_frame(self.summary_frame(), "bound")], notes)


def honest_bounds(
    estimates: pd.Series,
    cov: pd.DataFrame | FloatArray,
    *,
    kind: BiasRestriction = "relative",
    bounds: float | Iterable[float] = (0.5, 1, 2),
    horizons: int | Iterable[int] = 0,
    alpha: float = 0.05,
) -> HonestBounds:
    """Give Rambachan and Roth's intervals for an event study from any package.

    Parameters
    ----------
    estimates : Series
        By evenly spaced event time, with 0 the first treated period: numbers, or labels such as
        ``"rel::-2"`` and ``"Tm2"``. All are measured from the last period before 0, which is
        omitted. In-sample residuals and one-period changes are not valid.
    cov : DataFrame or array
        Their covariance: a frame with the same labels, or an array in the same order.
    kind : {"relative", "smooth"}
        A step is the change in the bias from one period to the next. ``"relative"``: no step after
        the reference exceeds `bounds` times the largest earlier step. ``"smooth"``: consecutive
        steps differ by at most `bounds`, in the outcome's units; 0 allows a linear trend.
    bounds : float or sequence of float
        The bounds on the violation of parallel trends. Each gives one interval.
    horizons : int or sequence of int
        The horizon of the effect to bound, or several whose unweighted mean effect is bounded.
    alpha : float
        One minus the coverage.

    Returns
    -------
    HonestBounds
        With `summary_frame`, `breakdown` and `plot`.

    Notes
    -----
    These are the defaults of R's HonestDiD: the hybrid of the conditional and least favourable
    tests for relative magnitudes, and fixed-length intervals for smoothness.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import tsmsm_econ as tm
    >>> estimates = pd.Series({-3: 0.1, -2: -0.1, 0: 1.0, 1: 1.2})
    >>> result = tm.honest_bounds(estimates, 1e-8 * np.eye(4), bounds=[1, 2])
    >>> result.summary_frame().round(2).to_numpy().tolist()  # The largest earlier step is 0.2.
    [[0.8, 1.2], [0.6, 1.4]]
    >>> round(result.breakdown, 1)
    5.0
    """
    if not isinstance(estimates, pd.Series) or estimates.index.has_duplicates:
        raise ValueError("estimates must be a Series by horizon, with each horizon once.")
    labels = estimates.index
    periods, step = parse_event_times(labels)
    estimates = estimates.set_axis(periods)
    if isinstance(cov, pd.DataFrame):
        period_by_label = dict(zip(labels, periods, strict=True))
        cov = cov.rename(index=period_by_label.get, columns=period_by_label.get)
        cov = cov.loc[cov.index.notna(), cov.columns.notna()]
    if estimates.index.has_duplicates or any(h % step for h in _parse_horizons(horizons)):
        raise ValueError(
            f"Labels and horizons= must be distinct multiples of {step}; got {format_list(labels)}."
        )
    horizons = [horizon // step for horizon in _parse_horizons(horizons)]
    all_horizons = check_horizons(list(estimates.index))
    if missing := sorted(set(range(all_horizons[0], all_horizons[-1])) - {-1, *all_horizons}):
        raise ValueError(
            f"estimates lacks the horizons {format_list(missing)}. Give consecutive ones."
        )
    estimates = pd.Series(estimates.to_numpy(float, na_value=np.nan), estimates.index)
    if np.nan_to_num(estimates.get(-1, 0)):
        raise ValueError(
            "estimates is not zero at horizon -1. Measure every horizon from that period, and "
            "leave it out."
        )
    if (estimated_horizons := pd.Index([h for h in all_horizons if h != -1])).empty:
        raise ValueError("estimates must have horizons before and after the reference, -1.")
    if not isinstance(cov, pd.DataFrame) and np.shape(cov) == (len(all_horizons),) * 2:
        cov = pd.DataFrame(cov, estimates.index, estimates.index)
    if not isinstance(cov, pd.DataFrame) or not all(
        axis.is_unique and estimated_horizons.isin(axis).all() for axis in cov.axes
    ):
        raise ValueError("cov must have a row and a column for each estimate, under its label.")
    value = estimates.loc[estimated_horizons].to_numpy(float)
    matrix = cov.loc[estimated_horizons, estimated_horizons].to_numpy(float)
    if not (np.isfinite(value).all() and np.isfinite(matrix).all()):
        raise ValueError("estimates and cov must be finite. Leave out the horizons that are not.")
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    if max(np.abs(matrix - matrix.T).max(), -eigenvalues[0]) > 1e-4 * eigenvalues[-1]:
        raise ValueError("cov is no covariance: it must be symmetric, with no negative variance.")
    cov_factor = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
    df = np.full(len(value), np.inf)
    path = Effect("", Estimates(value, cov_factor, df), estimated_horizons, {}, [], [])
    return _compute_bounds(lambda *_: path, -1, kind, bounds, horizons, alpha)


def _compute_bounds(
    estimate_path: Callable[[BiasRestriction, list[int]], Effect],
    reference: int,
    kind: BiasRestriction,
    bounds: object,
    horizons: object,
    alpha: float,
) -> HonestBounds:
    """Validate the options of `honest_bounds`, before calling `estimate_path`, which may refit."""
    check_choice("kind", kind, get_args(BiasRestriction))
    requested = bounds if isinstance(bounds, Iterable) else [bounds]
    items = to_bounded_list(requested, "bounds", _MAX_BOUND_COUNT)
    values = [float(b) if isinstance(b, numbers.Real) else np.nan for b in items]
    if not values or not all(0 <= b < np.inf for b in values):
        raise ValueError(f"bounds must be numbers, 0 or more, such as (1, 2); got {bounds!r}.")
    alpha = check_between("alpha", alpha, 0, 0.5)
    targets = _parse_horizons(horizons)
    path = estimate_path(kind, targets)
    differences, note = _compute_differences(path, reference, targets, alpha)
    prefix = "Effect at horizon" if len(targets) == 1 else "Mean effect at horizons"
    title = f"{prefix} {format_list(targets)}, {100 * (1 - alpha):g}% interval"
    notes = [note, *path.notes]
    return HonestBounds(differences, kind, sorted(set(values)), alpha, title, notes, path.checks)


def _compute_differences(
    path: Effect, reference: int, horizons: list[int], alpha: float
) -> tuple[EventStudyDifferences, str]:
    """Difference the consecutive horizons around `reference` that have standard errors.

    Also returns a note that names those horizons.
    """
    estimates = path.estimates
    available = set(path._labels[np.isfinite(estimates.std_err)])
    first = last = reference
    while first - 1 in available:
        first -= 1
    while last + 1 in available:
        last += 1
    if horizons[0] <= reference:
        raise ValueError(f"horizons must follow the reference period, {reference}.")
    if first == reference or last < horizons[-1]:
        raise ValueError(
            f"The bounds need an estimate with a standard error at every horizon from "
            f"{reference - 1} to {horizons[-1]}, and there is none at "
            f"{reference - 1 if first == reference else last + 1}. Give other horizons."
        )
    indices = path._labels.get_indexer([h for h in range(first, last + 1) if h != reference])
    df = estimates.df[indices]
    # The method assumes a known covariance, so scale each standard error by the ratio of the
    # Student's t and normal quantiles.
    t_inflation = scipy.special.stdtrit(df, alpha / 2) / scipy.special.ndtri(alpha / 2)
    t_inflation[np.isinf(df)] = 1
    cov_factor = (estimates.cov_factor * estimates.inflation)[:, indices] * t_inflation
    horizon_weights = np.isin(range(reference + 1, last + 1), horizons) / len(horizons)
    if not cov_factor[:, : reference - first].any():
        raise ValueError(
            "Every horizon before the reference is zero by construction, so none measures a "
            "violation. Give earlier horizons."
        )
    if not (cov_factor[:, reference - first :] @ horizon_weights).any():
        raise ValueError("The effect to bound has no sampling error. Check the covariance.")
    cov = cov_factor.T @ cov_factor
    differences = EventStudyDifferences.from_estimates(
        estimates.value[indices], cov, horizon_weights, df.min()
    )
    return differences, f"It rests on horizons {first} to {last}, measured from {reference}."


def _parse_horizons(horizons: object) -> list[int]:
    """Validate one horizon or several, and return them as a sorted list."""
    return check_horizons([horizons] if isinstance(horizons, numbers.Integral) else horizons)
