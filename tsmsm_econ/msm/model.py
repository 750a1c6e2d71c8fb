"""The public models: the classical marginal structural model, and the tensor model that nests it.

`MSM`, and `TensorMSM` at a numeric rank, are fitted to the observed outcomes with each cell
weighted by its inverse-probability weight: by least squares with a penalty on the components, or by
the family's likelihood. By default `TensorMSM` is fitted by the marginal likelihood.

`from_formula` evaluates its arguments into a `Specification`, and builds its `MSMDesign`. `fit`
pairs that design with `Settings` in an `Analysis`, which runs the estimator.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from statsmodels.genmod.families import Family

from .._typing import Column, Label, Seed
from ..diagnostics import emit_checks
from ..formula.expression import get_caller_scope
from ..inference.clusters import CovType, Resample, drop_singletons, read_covariance_options
from ..inference.parallel import Workers, limit_blas_threads
from ..panel.index import Panel
from ..panel.treatment import TreatmentType
from ..tensor.cells import MAX_SLICE_COUNT
from ..validation import check_choice, check_count
from ..weights.model import IPW
from .analysis import Analysis
from .bias_correction import Correction
from .compiler import build_design
from .design import Settings
from .effect_diagnostics import bin_into_terciles, count_history_support
from .effects import FittedModel
from .refits import add_textbook_note
from .results import MSMResults
from .selection import Heterogeneity, fit_tensor_model
from .specification import FamilyName, History, Offset, Specification, Structure, make_specification
from .treatment_terms import make_history_mode
from .variance import estimate_score_dependence
lazy from ..plots.diagnostics import plot_treatment


class Model:
    """The base class of `MSM` and `TensorMSM`.

    Attributes
    ----------
    formula : str
        The outcome formula.
    endog_names : str
        The outcome.
    exog_names : list of str
        The coefficients' names.
    """

    def __init__(self, spec: Specification) -> None:
        self._design = design = build_design(spec)
        self.formula = spec.formula.text
        self.endog_names = spec.response.code
        self.exog_names = design.names[: design.reported_count]

    def plot_treatment(self, *, ax: Axes | None = None) -> Figure:
        """Plot the treatment by entity and period, over all the data, sorted by treatment.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        return plot_treatment(self._design.sample, ax)

    def history_support(self, *, history: int | None = None) -> pd.DataFrame:
        """Count the cells and entities that have each treatment history.

        Parameters
        ----------
        history : int, optional
            The histories' length. Default: the model's.

        Returns
        -------
        DataFrame
            ``cells``, ``entities`` and ``ess`` (effective cells under the weights) for every
            history, oldest first, including those that never occur. A dose is binned in terciles.
        """
        outcome_model = self._design.outcome_model
        length = outcome_model.history if history is None else history
        if length is None:
            raise ValueError(
                "The model has no window, so give a length: history_support(history=3)."
            )
        sample = bin_into_terciles(outcome_model.sample)
        by_count = history is None and outcome_model.history_mode.is_indexed_by_count
        mode = make_history_mode(sample, check_count("history", length, 1), by_count)
        if mode.size > MAX_SLICE_COUNT:
            max_history = int(math.log(MAX_SLICE_COUNT + 0.5, mode.level_count))
            raise ValueError(f"Too many histories to list. Give history={max_history} or less.")
        return count_history_support(sample, self._design.get_validated_weights(), mode)

    @limit_blas_threads()
    def _make_analysis(self, correction: str | None, workers: Workers, **options: Any) -> Analysis:
        """Validate the covariance `options` of `fit`, and set up a fit at rank 0."""
        design = self._design
        spec = design.specification
        sample = drop_singletons(design.sample, design.fixed_effects)
        measure = partial(estimate_score_dependence, design, design.sample)
        covariance = read_covariance_options(sample, measure_dependence=measure, **options)
        analysis = Analysis(design, Settings(), covariance, workers, correction)
        cluster = covariance.find_entity_clusters(sample)
        if cluster is None or not (spec.has_tensor or spec.weights):
            return analysis
        textbook = spec.textbook and replace(spec.textbook, cluster=cluster)
        return analysis.with_changes(cluster=cluster, textbook=textbook)

    def _make_results(self, analysis: Analysis, fit: FittedModel) -> MSMResults:
        fit = add_textbook_note(analysis, fit)
        emit_checks(fit.info.checks)
        return MSMResults(fit, self, analysis)

    def __reduce__(self) -> tuple[type[Model], tuple[Specification]]:
        return type(self), (self._design.specification,)  # patsy's designs cannot be pickled.

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}; {len(self._design.rows):,} cells>"


class MSM(Model):
    """The textbook marginal structural model: a regression under inverse-probability weights.

    For entity i, period t and a history h of treatments, the mean potential outcome is::

        E[Y(i, t; h)] = g(x(i, t; h)'b + entity effect + period effect)

    where the formula gives x and the effects, and g is the family's inverse link. Build one with
    `from_formula`.

    Notes
    -----
    Effects are causal if treatment is as good as random given the propensity formula's terms
    (sequential ignorability), every treatment has positive probability (positivity), both formulas
    are correctly specified, and no entity's treatment affects another's outcome.

    References
    ----------
    Robins, Hernán and Brumback (2000), "Marginal structural models and causal inference in
    epidemiology", Epidemiology 11(5).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> world = tm.simulate.hidden_factors(2000, 10, factors=0, effect_sd=0, seed=0)
    >>> keys = {"entity": "id", "time": "t"}
    >>> model = tm.MSM.from_formula(
    ...     "y ~ a + lag(a)", world.data, **keys, propensity="a ~ lag(a) + x", history=2
    ... )
    >>> round(model.fit(cov_type="cluster").atet().estimate, 1)  # The true effect is 1.
    1.0
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: Column = None,
        time: Column = None,
        propensity: str | IPW | None = None,
        history: History = "auto",
        adjust: bool | str | None = None,
        treatment: str | None = None,
        treatment_type: TreatmentType | None = None,
        reference: Label = None,
        weights: Column = None,
        sampling_weights: Column = None,
        subset: str | None = None,
        anticipation: int | None = None,
        exogenous: str | Iterable[str] | None = None,
        family: Family | FamilyName | None = None,
        offset: Offset = None,
        exposure: Offset = None,
    ) -> MSM:
        """Specify the model.

        Parameters
        ----------
        formula : str
            The outcome on the left. On the right, terms in the treatment and its past, covariates
            that treatment does not affect, and the absorbed terms: ``EntityEffects``,
            ``TimeEffects``, ``EntityTrends`` and any ``FixedEffects(region, year)``.
        data : DataFrame
            One row for each entity and period, in any order. It is not modified.
        entity, time : column, optional
            Optional if `data` has a two-level (entity, time) index.
        propensity : str or IPW, optional
            A formula whose left side is the treatment, or an unfitted `IPW` for other options.
            For a dose, a formula's terms are used as regression controls; density weights need an
            `IPW`, or ``adjust=False``.
        history : int, "auto" or "all"
            The number of periods whose treatments affect the outcome, the current one included.
            "all", or None, multiplies the weights over the whole past. "auto" is the `IPW`'s
            `history`, or else the formula's longest lag of the treatment plus one; it is "all" for
            a term such as ``cum(a)``, for an absorbing treatment without adjustment, and for a
            regression without weights or controls.
        adjust : bool or str, optional
            Also control for the propensity formula's confounders, without blocking the paths
            through them. A string is a right-hand side with further confounders. By default, the
            confounders are controls if the model has entity effects, `weights` or a classifier; the
            terms of the weights' numerator are always controls. Where a window would truncate
            effects, as for ``cum(a)``, a model with entity effects uses one weight per entity
            instead. False gives the textbook regression.
        treatment : column, optional
            The treatment, when there is no `propensity`.
        treatment_type : {"binary", "categorical", "ordered", "continuous"}, optional
            Default: that of an `IPW`, or else binary. In formulas, a treatment with levels and its
            lags become dummies.
        reference : number or level, optional
            The treatment that counts as untreated. Default: 0, or the first category.
        weights : column, optional
            Known weights, which multiply any estimated ones. They enter only the outcome's fit.
        sampling_weights : column, optional
            Survey weights. They enter the propensity, the balance table, the fit and the averages.
        subset : str, optional
            A pandas query for the outcome model's cells. Lags and weights use earlier rows too.
        anticipation : int, optional
            Drop the cells up to this many periods before a switch. Default: the outcome's longest
            ``lead()`` if treatment is (almost) absorbing, and otherwise 0.
        exogenous : column or list of columns, optional
            Covariates that the treatment does not affect, even if it predicts them. They raise no
            ``mediator-held`` warning.
        family : {"binomial", "poisson", "negative-binomial"} or statsmodels family, optional
            Effects stay on the outcome's scale. Default: least squares. "negative-binomial"
            estimates the dispersion too.
        offset, exposure : column, optional
            `offset` and log(`exposure`) are added to the linear predictor, as in statsmodels.

        Returns
        -------
        MSM
        """
        spec = make_specification(
            formula,
            Panel.from_frame(data, entity, time),
            get_caller_scope(),
            propensity=propensity,
            history=history,
            adjust=adjust,
            treatment=treatment,
            treatment_type=treatment_type,
            reference=reference,
            weights_column=weights,
            sampling_weights=sampling_weights,
            subset=subset,
            anticipation=anticipation,
            exogenous=exogenous,
            family=family,
            offset=offset,
            exposure=exposure,
        )
        return cls(spec)

    def fit(
        self,
        *,
        bias_correction: Correction | None = "auto",
        cov_type: CovType | None = "bootstrap",
        cov_kwds: dict[str, int | bool] | None = None,
        cluster: Column | list[Label] = None,
        reps: int = 499,
        resample: Resample = "auto",
        n_jobs: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> MSMResults:
        """Estimate the model.

        Parameters
        ----------
        bias_correction : {"auto", "analytic", "jackknife", None}
            How to remove the bias of order 1/T from entity effects, or small groups' effects, under
            a link or with regressors that respond to past outcomes (Nickell bias). "analytic"
            recentres the score, and "jackknife" is the half-panel jackknife. "auto" is "analytic"
            wherever that bias arises, or "jackknife" if "analytic" fails. None is the textbook fit.
        cov_type : {"bootstrap", "cluster", "driscoll-kraay", None}
            The bootstrap estimates the weights again in every replicate; the others treat them as
            known.
        cov_kwds : dict, optional
            ``{"use_correction": False}`` turns off Stata's correction of cluster standard errors.
            ``{"df_adjust": False}`` gives Stata's intervals and tests, which do not allow for
            leverage or the effective degrees of freedom.
            ``{"block": 10}`` sets the length of the bootstrap's blocks of periods, and
            ``{"maxlags": 3}`` Driscoll and Kraay's number of lags.
        cluster : column or two columns, optional
            A grouping of entities, such as region, to cluster or resample by. Two columns, such as
            ``["country", "year"]``, give two-way clusters.
        reps : int
            The number of bootstrap replicates; 0 for no standard errors.
        resample : {"auto", "entity", "time", "both"}
            Draw multipliers for entities, or for blocks of periods. "auto" takes blocks when
            there are fewer than 30 entities and more blocks than entities. "both" allows for
            shocks common to a period too, and takes three times as long.
        n_jobs : int, optional
            joblib's number of jobs; -1 uses every core. The results do not depend on it.
        seed : int or Generator, optional
            Seeds the bootstrap. The estimates themselves do not depend on it.
        progress : bool, optional
            Whether to show a progress bar. Default: in a terminal or notebook, not in a pipe.

        Returns
        -------
        MSMResults
        """
        analysis = self._make_analysis(
            bias_correction,
            Workers(n_jobs, progress),
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            cluster=cluster,
            reps=reps,
            resample=resample,
            seed=seed,
        )
        analysis.check_weights()
        return self._make_results(analysis, analysis.run())


class TensorMSM(Model):
    """A marginal structural model with a low-rank entity x time x history term.

    For entity i, period t and a history h of the last k treatments::

        E[Y(i, t; h)] = x(i, t; h)'b + entity effect + period effect + sum_r u_r(i) v_r(t) w_r(h)

    The loadings u, v and w give three kinds of component r. Hidden factors are constant in h, and
    remove confounding. Random slopes are constant in t or in i, and give effects that vary by
    entity or by period. Three-way components vary in i, t and h. Without components the model is
    `MSM`. A cell is one entity in one period. Build a model with `from_formula`.

    The default fit maximises a joint likelihood of the confounders, the treatment and the outcome,
    given their lags, with the entities' effects and loadings integrated out. One step under the
    propensity model's weights then makes the estimate doubly robust.

    Notes
    -----
    Treatment must be as good as random given the propensity formula's terms, the fixed effects and
    a few hidden factors. Every treatment must have positive probability in every cell, earlier
    treatments may act only through the fitted lags, and no entity's treatment may affect another's
    outcome.

    References
    ----------
    Mandal and Parkes (2019), arXiv:1902.04646.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> world = tm.simulate.hidden_factors(100, 30, seed=0)
    >>> res = tm.TensorMSM.from_formula(
    ...     "y ~ a + EntityEffects + TimeEffects",
    ...     world.data,
    ...     entity="id",
    ...     time="t",
    ...     propensity="a ~ lag(a) + x",
    ...     history=3,
    ... ).fit(reps=49, seed=0)
    >>> low, high = res.atet().conf_int()
    >>> res.n_factors, low < world.atet(cells=res.resid.index) < high
    (3, True)
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: Column = None,
        time: Column = None,
        propensity: str | IPW | None = None,
        history: History = "auto",
        adjust: bool | str | None = True,
        treatment: str | None = None,
        treatment_type: TreatmentType | None = None,
        reference: Label = None,
        weights: Column = None,
        sampling_weights: Column = None,
        subset: str | None = None,
        anticipation: int | None = None,
        exogenous: str | Iterable[str] | None = None,
        structure: Structure = "saturated",
        family: None = None,
    ) -> TensorMSM:
        """Specify the model.

        Parameters
        ----------
        formula, data, entity, time, propensity, treatment, treatment_type, reference
            As in `MSM.from_formula`. ``"y ~ 0"`` with ``adjust=False`` is the paper's model.
        weights, sampling_weights, subset, anticipation, exogenous
            As in `MSM.from_formula`.
        history : int, "auto" or "all"
            As in `MSM.from_formula`. Under "all" the tensor's window is that of the formula.
        adjust : bool or str
            As in `MSM.from_formula`, but True by default: with weights alone the tensor is biased.
        structure : {"saturated", "count"}
            One slice of the tensor for each history, or for each number of periods at each level.
            A dose gets loadings on each of its lags, or on their mean.
        family : None
            The tensor model is linear. For a link, use `MSM`.

        Returns
        -------
        TensorMSM
        """
        if family is not None:
            raise ValueError(
                "TensorMSM is linear, and takes no family. For a link, use tm.MSM with family=. "
                "Otherwise fit the binary outcome, the rate or np.log1p(count) as it is, and use "
                "atet(scale='ratio') for a ratio."
            )
        check_choice("structure", structure, get_args(Structure))
        spec = make_specification(
            formula,
            Panel.from_frame(data, entity, time),
            get_caller_scope(),
            propensity=propensity,
            history=history,
            adjust=True if adjust is None else adjust,
            treatment=treatment,
            treatment_type=treatment_type,
            reference=reference,
            weights_column=weights,
            sampling_weights=sampling_weights,
            subset=subset,
            anticipation=anticipation,
            exogenous=exogenous,
            structure=structure,
        )
        return cls(spec)

    def fit(
        self,
        *,
        rank: int | Literal["auto"] = "auto",
        n_factors: int | Literal["auto"] = "auto",
        heterogeneity: Heterogeneity | None = "auto",
        penalty: float | Literal["auto"] = "auto",
        solver: Literal["als", "pgd", "sketch"] = "als",
        solver_options: dict[str, object] | None = None,
        treatment_rank: int | Literal["auto"] = "auto",
        bias_correction: Correction | None = "auto",
        cov_type: CovType | None = "bootstrap",
        cov_kwds: dict[str, int | bool] | None = None,
        cluster: Column | list[Label] = None,
        reps: int = 499,
        resample: Resample = "auto",
        n_jobs: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> MSMResults:
        """Estimate the model.

        Parameters
        ----------
        rank : int or "auto"
            By default the fit is the marginal likelihood, or under ``adjust=False`` the paper's
            weighted least squares at a cross-validated rank. A number without `n_factors` fits that
            many components by weighted least squares, and 0 is the classical model. With
            `n_factors`, it is the number of the likelihood's three-way components.
        n_factors : int or "auto"
            The likelihood's number of hidden factors. By default, the number that exceed the noise
            threshold plus one, and at least two, if the panel is large enough.
        heterogeneity : {"auto", "entity", "time", "both", None}
            The dimensions in which the likelihood has random slopes. "auto" selects those for which
            a test rejects equal effects, and likewise interacts the treatment with the confounders;
            it is None if `rank` is a number.
        penalty : float or "auto"
            The ridge penalty on the components that `rank` counts, free of the outcome's units. By
            default it is cross-validated for least squares, and the likelihood needs none.
        solver : {"als", "pgd", "sketch"}
            Penalised alternating least squares, or the paper's Algorithm 1 or 2. The last two are
            for replicating the paper: their estimates have a much higher variance.
        solver_options : dict, optional
            The solver's own settings; for "als", ``tol`` and ``max_iter``.
        treatment_rank : int or "auto"
            The treatment's factors capture latent confounders that are too weak to detect in the
            outcome. Under the likelihood, 0 removes the factors from the treatment's equation, and
            another number is the minimum `n_factors`. Under least squares, that many factors of the
            propensity model's residuals are controls. "auto" is 0 where switches are rare.
        bias_correction : {"auto", "analytic", "jackknife", None}
            As in `MSM.fit`, but "auto" is also "analytic" at any rank above 0. The jackknife needs
            ``rank=0``. The likelihood has no Nickell bias to correct.
        cov_type, cov_kwds, cluster, reps, resample, n_jobs, seed, progress
            As in `MSM.fit`. The likelihood, or a rank above 0, supports only the bootstrap.

        Returns
        -------
        MSMResults
        """
        analysis = self._make_analysis(
            bias_correction,
            Workers(n_jobs, progress),
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            cluster=cluster,
            reps=reps,
            resample=resample,
            seed=seed,
        )
        if analysis.covariance.is_sandwich and rank != 0:
            raise ValueError(
                f"cov_type={cov_type!r} is for rank=0 only. Use cov_type='bootstrap', with "
                "resample='both' for shocks that are common to a period."
            )
        analysis, fit = fit_tensor_model(
            analysis,
            rank=rank,
            n_factors=n_factors,
            heterogeneity=heterogeneity,
            penalty=penalty,
            solver=solver,
            solver_options=solver_options,
            treatment_rank=treatment_rank,
        )
        return self._make_results(analysis, fit)
