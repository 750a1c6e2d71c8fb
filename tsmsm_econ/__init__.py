"""Tensor marginal structural models for panels whose treatment switches on and off."""

from . import datasets, exceptions, simulate
from ._version import __version__
from .counterfactual.model import Counterfactual
from .gmm.model import DynamicGMM
from .io import read_panel
from .iv.model import IV
from .loading import load
from .msm.model import MSM, TensorMSM
from .msm.results import MSMResults
from .projections.impulse_response import local_projections
from .projections.model import event_study
from .results.compare import compare
from .results.effect import Effect, plot_effects
from .results.event_study import EventStudy, honest_bounds
from .triangulation.study import triangulate
from .weights.model import IPW
from .weights.results import IPWResults

__all__ = [
    "IPW",
    "IV",
    "MSM",
    "Counterfactual",
    "DynamicGMM",
    "Effect",
    "EventStudy",
    "IPWResults",
    "MSMResults",
    "TensorMSM",
    "__version__",
    "compare",
    "datasets",
    "event_study",
    "exceptions",
    "honest_bounds",
    "load",
    "local_projections",
    "plot_effects",
    "read_panel",
    "simulate",
    "triangulate",
]
