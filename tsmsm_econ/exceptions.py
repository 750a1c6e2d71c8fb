"""The errors and warnings that the package raises."""

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "EstimationError",
    "FormulaError",
    "InferenceWarning",
    "PanelError",
    "SeparationWarning",
    "SpecificationWarning",
    "SupportWarning",
    "TsmsmError",
    "TsmsmWarning",
    "WeightWarning",
]


class TsmsmError(ValueError):
    """Base of every error about data, formulas or estimation."""


class PanelError(TsmsmError):
    """The data cannot be used as given."""


class FormulaError(TsmsmError):
    """A formula cannot be evaluated, or describes a model that is not identified."""


class EstimationError(TsmsmError):
    """The model cannot be estimated."""


class TsmsmWarning(UserWarning):
    """Base of every warning. Those raised by a fit are repeated in its summary.

    `code` names the check that failed, as in the results' `warnings` and `diagnostics()`.
    """

    code = "unclassified"


class DataWarning(TsmsmWarning):
    """The data may not be read as intended."""


class SeparationWarning(TsmsmWarning):
    """The propensity model predicts some treatments perfectly."""


class WeightWarning(TsmsmWarning):
    """A few cells account for most of the total weight."""


class ConvergenceWarning(TsmsmWarning):
    """An iterative fit stopped before it converged."""


class SpecificationWarning(TsmsmWarning):
    """The model as written may not estimate the requested effect."""


class InferenceWarning(TsmsmWarning):
    """Standard errors are missing or unreliable."""


class SupportWarning(TsmsmWarning):
    """An effect depends on treatment histories that are observed in few or no cells."""


class CorrectionError(EstimationError):
    """The correction has no fixed point on these data."""

    def __init__(self, message: str = "The bias correction did not converge.") -> None:
        super().__init__(message)
