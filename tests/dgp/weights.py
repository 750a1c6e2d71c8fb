"""A panel in which a time-varying confounder drives the treatment, whose current effect is 1."""

import numpy as np
import pandas as pd
from scipy.special import expit

BURN_IN = 5


def simulate_panel(
    seed=0,
    *,
    entity_count=100,
    period_count=15,
    confounding=0.5,
    persistence=1.0,
    feedback=0.0,
    x_effect=1.0,
    lag_effect=0.0,
    is_dose=False,
    is_absorbing=False,
):
    """Return id, t, a, x, y and p, the probability of a binary treatment that can stop.

    `feedback` is the effect of the last treatment on x.
    """
    rng = np.random.default_rng(seed)
    x, a, p = np.zeros((3, entity_count, BURN_IN + period_count))
    for t in range(1, BURN_IN + period_count):
        x[:, t] = 0.5 * x[:, t - 1] + feedback * a[:, t - 1] + rng.normal(size=entity_count)
        index = confounding * x[:, t]
        if is_dose:
            a[:, t] = index + rng.normal(size=entity_count)
        elif is_absorbing:
            starts = (rng.random(entity_count) < expit(index - 2)) & (t >= BURN_IN)
            a[:, t] = np.maximum(a[:, t - 1], starts)
        else:
            p[:, t] = expit(index + persistence * (a[:, t - 1] - 0.5))
            a[:, t] = rng.random(entity_count) < p[:, t]
    y = a + lag_effect * np.roll(a, 1, axis=1) + x_effect * x + rng.normal(size=a.shape)
    entity, time = np.indices((entity_count, period_count)).reshape(2, -1)
    columns = {name: v[:, BURN_IN:].ravel() for name, v in {"a": a, "x": x, "y": y, "p": p}.items()}
    return pd.DataFrame({"id": entity, "t": time, **columns})
