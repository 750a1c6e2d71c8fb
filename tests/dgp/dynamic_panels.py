"""Simulated panels with entity effects, for the corrections of incidental-parameter bias."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

BURN_IN = 30


def make_frame(**columns):
    entity_count, period_count = columns["y"].shape
    entity, time = np.indices((entity_count, period_count - BURN_IN)).reshape(2, -1)
    values = {name: column[:, BURN_IN:].ravel() for name, column in columns.items()}
    return pd.DataFrame({"id": entity, "t": time, **values})


def simulate_linear(seed, entity_count, period_count, root, stickiness=0.0, feedback=0.0, size=1):
    """y = a + root * lag(y) + a group's intercept + noise, for groups of `size` entities."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=entity_count // size).repeat(size)
    y, a = np.zeros((2, entity_count, BURN_IN + period_count))
    for t in range(1, BURN_IN + period_count):
        deviation = y[:, t - 1] - (level + 0.5) / (1 - root) if feedback else 0
        index = stickiness * (2 * a[:, t - 1] - 1) + feedback * deviation + 0.3 * level
        a[:, t] = rng.random(entity_count) < expit(index)
        y[:, t] = level + root * y[:, t - 1] + a[:, t] + rng.normal(size=entity_count)
    return make_frame(y=y, a=a).assign(group=lambda d: d.id // size)


def simulate_glm(seed, entity_count, period_count, family, slope=1.0, persistence=0.0):
    """Return the panel, with each cell's true effect of the current treatment in `effect`."""
    rng = np.random.default_rng(seed)
    is_count = family in ("poisson", "negative-binomial")
    mean = np.exp if is_count else {"logit": expit, "probit": ndtr}[family]
    level = rng.normal(size=entity_count) * (1 if family == "logit" else 0.6)
    y, a, effect = np.zeros((3, entity_count, BURN_IN + period_count))
    for t in range(1, BURN_IN + period_count):
        a[:, t] = rng.random(entity_count) < expit(0.5 * level + a[:, t - 1] - 0.5)
        state = np.log1p(y[:, t - 1]) if is_count else y[:, t - 1] - 0.5
        index = level + persistence * state + (0.5 if is_count else -slope / 2)
        effect[:, t] = mean(index + slope) - mean(index)
        expected = mean(index + slope * a[:, t])
        if family == "negative-binomial":
            expected = expected * rng.gamma(2, 0.5, entity_count)
        y[:, t] = rng.poisson(expected) if is_count else rng.random(entity_count) < expected
    return make_frame(y=y, a=a, effect=effect)
