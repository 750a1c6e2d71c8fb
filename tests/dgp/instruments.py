"""Dynamic panels with entity effects, for instrumental variables, GMM and local projections."""

import numpy as np
from scipy.special import expit

from tsmsm_econ.simulate import to_long_frame

BURN_IN = 50


def simulate_instrumented(seed, entities=100, periods=20, strength=1.0, root=0.0):
    """y = root lag(y) + a + effects + e, where a has a correlation of 0.6 with e given z and z2."""
    rng = np.random.default_rng(seed)
    shape = (entities, BURN_IN + periods)
    z, z2, error, noise = rng.normal(size=(4, *shape))
    intercept = rng.normal(size=(entities, 1))
    a = strength * (z + z2 / 2) + 0.6 * error + 0.8 * noise + intercept
    y = a + intercept + rng.normal(size=shape[1]) + error
    for period in range(1, shape[1]):
        y[:, period] += root * y[:, period - 1]
    return to_frame(y=y, a=a, z=z, z2=z2)


def simulate_predetermined(seed, entities=200, periods=8, root=0.5):
    """y = root lag(y) + a + intercept + e, with a persistent binary a that responds to lag(y)."""
    rng = np.random.default_rng(seed)
    intercept = rng.normal(size=entities)
    y, a = np.zeros((2, entities, BURN_IN + periods))
    y[:, 0] = intercept / (1 - root)
    for period in range(1, y.shape[1]):
        deviation = y[:, period - 1] - (intercept + 0.5) / (1 - root)
        a[:, period] = rng.random(entities) < expit(3 * a[:, period - 1] - 1.5 + 0.3 * deviation)
        y[:, period] = (
            root * y[:, period - 1] + a[:, period] + intercept + rng.normal(size=entities)
        )
    return to_frame(y=y, a=a)


def simulate_var(seed, entities=100, periods=20, root=0.8, persistence=0.5, feedback=0.0):
    """A VAR(1) in a dose a and y. Returns the data and y's response at horizons 0 to 5."""
    rng = np.random.default_rng(seed)
    a, y = rng.normal(size=(2, entities, BURN_IN + periods)) + rng.normal(size=(2, entities, 1))
    for period in range(1, y.shape[1]):
        a[:, period] += persistence * a[:, period - 1] + feedback * y[:, period - 1]
        y[:, period] += root * y[:, period - 1] + a[:, period]
    transition = np.array([[persistence, feedback], [persistence, feedback + root]])
    responses = [np.linalg.matrix_power(transition, horizon)[1].sum() for horizon in range(6)]
    return to_frame(y=y, a=a), np.array(responses)


def to_frame(**columns):
    return to_long_frame({name: values[:, BURN_IN:] for name, values in columns.items()})
