"""A data-generating process (DGP) that can be rerun under any policy, with the same shocks."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

BURN_IN = 10


class PolicyDGP:
    """Feedback from the outcome, a confounder that treatment moves, factors, heterogeneous effects.

    x = phi x(-1) + 0.5 a(-1) + noise, and
    y = rho y(-1) + 0.7 x + gain (a + 0.5 a(-1)) + both fixed effects + factors + noise.
    """

    def __init__(
        self, seed, entities=100, periods=40, rho=0.0, phi=0.0, factors=2, effect_sd=0.5, dose=False
    ):
        rng, shape = np.random.default_rng(seed), (entities, periods + BURN_IN)
        self.rho, self.phi, self.dose = rho, phi, dose
        paths = rng.normal(size=(factors, shape[1]))
        for t in range(1, shape[1]):
            paths[:, t] = 0.5 * paths[:, t - 1] + 0.75**0.5 * paths[:, t]
        self.hidden = rng.normal(size=(entities, factors)) @ paths / max(factors, 1) ** 0.5
        self.gain = 1 + effect_sd * rng.normal(size=entities)
        self.level = (1 - rho) * rng.normal(size=(entities, 1)) + 0.3 * rng.normal(size=shape[1])
        self.shocks, self.uniform = rng.normal(size=(3, *shape)), rng.random(shape)
        self.x, self.a, self.y = self.run()

    def run(self, policy=None, start=0):
        """`policy(t, x, a, y)` gives period t's treatments, from arrays without the burn-in."""
        x, a, y = np.zeros((3, *self.level.shape))
        for t in range(1, x.shape[1]):
            x[:, t] = self.phi * x[:, t - 1] + 0.5 * a[:, t - 1] + self.shocks[0, :, t]
            index = 0.4 * x[:, t] - 0.2 * (1 - self.rho) * y[:, t - 1] + 0.6 * self.hidden[:, t]
            if policy and t >= start + BURN_IN:
                a[:, t] = policy(t - BURN_IN, *(v[:, BURN_IN:] for v in (x, a, y)))
            elif self.dose:
                a[:, t] = 0.3 * a[:, t - 1] + index / 2 + self.shocks[2, :, t]
            else:
                a[:, t] = self.uniform[:, t] < expit(index + a[:, t - 1] - 0.5)
            y[:, t] = self.rho * y[:, t - 1] + 0.7 * x[:, t] + self.level[:, t] + self.hidden[:, t]
            y[:, t] += self.gain * (a[:, t] + 0.5 * a[:, t - 1]) + self.shocks[1, :, t]
        return tuple(v[:, BURN_IN:] for v in (x, a, y))

    @property
    def data(self):
        index = pd.MultiIndex.from_product(map(range, self.y.shape), names=["id", "t"])
        return pd.DataFrame(
            {name: getattr(self, name).ravel() for name in "xay"}, index
        ).reset_index()

    def effect(self, policy, start, versus=None):
        """The mean over the periods from `start` on."""
        other = self.y if versus is None else self.run(versus, start)[2]
        return (self.run(policy, start)[2] - other)[:, start:].mean()


def make_frame(**series):
    """Stack (entities, periods) arrays in a long DataFrame."""
    entity, period = np.indices(next(iter(series.values())).shape)
    columns = {"id": entity, "t": period, **series}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def simulate_lagged_outcome(seed, entity_count, period_count, entity_sd=1.0, rho=0.6):
    """Simulate y = a + rho lag(y) + an entity effect + noise, with a randomised treatment."""
    rng, shape = np.random.default_rng(seed), (entity_count, period_count + 20)
    a, level = rng.integers(0, 2, shape), entity_sd * rng.normal(size=(entity_count, 1))
    y = lfilter([1], [1, -rho], a + level + rng.normal(size=shape))
    return make_frame(a=a[:, 20:], y=y[:, 20:])


def draw_counts(rng, a, previous, dispersion=0.0):
    """Draw Poisson or negative binomial counts whose log mean is linear in log1p(`previous`)."""
    mean = np.exp(0.4 * a + 0.6 * np.log1p(previous))
    if dispersion:
        mean = mean * rng.gamma(1 / dispersion, dispersion, len(mean))
    return rng.poisson(mean)


def simulate_chain(rng, a, draw_outcome):
    """Draw each period's outcomes, given its treatments `a` and the previous outcomes."""
    y = np.zeros(a.shape)
    for period in range(1, a.shape[1]):
        y[:, period] = draw_outcome(rng, a[:, period], y[:, period - 1])
    return y


def simulate_chain_panel(seed, entity_count, period_count, draw_outcome):
    """Return a panel from `simulate_chain`, with a randomised treatment."""
    rng = np.random.default_rng(seed)
    a = rng.integers(0, 2, (entity_count, period_count + 10))
    return make_frame(a=a[:, 10:], y=simulate_chain(rng, a, draw_outcome)[:, 10:])


def compute_sustained_effect(draw_outcome, length=5, size=100_000):
    """Simulate the effect of `length` treated periods against as many untreated ones."""
    rng, means = np.random.default_rng(0), []
    for level in (1, 0):
        a = np.hstack([rng.integers(0, 2, (size, 6)), np.full((size, length), level)])
        means.append(simulate_chain(rng, a, draw_outcome)[:, -1].mean())
    return means[0] - means[1]
