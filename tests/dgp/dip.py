"""A DGP in which a dip in the outcome triggers treatment, with its true event-study path."""

import numpy as np
import pandas as pd
from scipy.special import expit

PROPENSITY = "a ~ lag(y) + lag(y, 2) + TimeEffects"


def simulate_dip(entities, periods, seed, horizons=range(7)):
    """Return the data, and the switchers' mean effect with later treatment left free."""
    rng, burn = np.random.default_rng(seed), 15
    shape = (entities, periods + burn)
    shock, uniform = rng.normal(size=shape) + 0.3 * rng.normal(size=shape[1]), rng.random(shape)

    def simulate_from(start, y, a, stop, blocked=None):
        y, a = y.copy(), a.copy()
        for t in range(start, stop):
            probability = np.where(a[:, t - 1] == 1, 0.85, expit(-2.4 - 0.5 * y[:, t - 1]))
            a[:, t] = (uniform[:, t] < probability) & (t != blocked)
            y[:, t] = 0.7 * y[:, t - 1] + 0.6 * a[:, t] + shock[:, t]
        return y, a

    y, a = simulate_from(1, np.zeros(shape), np.zeros(shape), shape[1])
    effects = {h: [] for h in horizons}
    for t in range(burn + 2, shape[1]):
        events = (a[:, t] == 1) & (a[:, t - 1] == 0)
        without = simulate_from(t, y, a, min(t + max(horizons) + 1, shape[1]), blocked=t)[0]
        for h in horizons:
            if t + h < shape[1]:
                effects[h] += list((y - without)[events, t + h])
    entity, time = (v.ravel() for v in np.indices((entities, periods)))
    data = pd.DataFrame(
        {"id": entity, "t": time, "y": y[:, burn:].ravel(), "a": a[:, burn:].ravel()}
    )
    return data, pd.Series({h: np.mean(values) for h, values in effects.items()})
