"""Statistical thresholds that several modules use, each with its reason.

Scripts named here are in tests/benchmarks.
"""

# Short panels, in observations per entity.
# Below this, an entity's fixed effect and loadings use most of its degrees of freedom, and
# intervals for lagged effects undercover even after bias correction (inference.py, N=500, T=12).
MIN_PERIODS_FOR_FACTORS = 15
# Below this, loadings are so noisy that a penalty over 0.3 reduces coverage (inference.py).
MIN_PERIODS_FOR_LARGE_PENALTY = 40
# The automatic rank leaves at least this many cells for each loading.
CELLS_PER_LOADING = 2.3

# Few independent units, in Kish's effective number.
# One or two units cannot identify their sampling variance, so no standard error is given.
MIN_UNITS_FOR_STD_ERR = 2.5
# Below this, intervals undercover if their degrees of freedom count all units, or if the draws
# omit the estimation error of a unit's own loadings (inference.py, effects by entity).
SMALL_UNIT_COUNT = 10
# Bootstrap tests have nominal size with at least this many entities or blocks
# (few_entities.py).
MIN_RESAMPLED_UNITS = 5
# The block bootstrap is the default if it captures TARGET_VARIANCE_SHARE of the variance: at 0.85
# it rejected up to 12% of true nulls (few_entities.py). Below MIN_VARIANCE_SHARE it warns.
TARGET_VARIANCE_SHARE = 0.9
MIN_VARIANCE_SHARE = 0.7
# Replicates do not fail at random, so the successful ones are unreliable above this failure share.
MAX_FAILURE_SHARE = 0.1

# Weights and support. These are conventions, set where one cell starts to dominate an estimate.
# A treatment history has low support below either cell count. An effect warns if more than
# MAX_UNSUPPORTED_SHARE of its cells have such histories.
MIN_SUPPORT_CELLS = 10
MIN_EFFECTIVE_SUPPORT_CELLS = 3
MAX_UNSUPPORTED_SHARE = 0.1

# Imputation (counterfactual.py).
# With fewer controls in a period, the variance of their mean exceeds a fifth of one switcher's
# variance, and does not decrease with the number of switchers.
MIN_CONTROL_COUNT = 5
# A check on a noisy quantity must also be significant at this level, to limit false positives.
DIAGNOSTIC_LEVEL = 0.05
