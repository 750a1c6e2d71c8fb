import numpy as np
import pytest

from tests.support import assert_close
from tsmsm_econ.regression.absorb import FixedEffects


@pytest.mark.parametrize(("entities", "periods"), [(30, 7), (7, 30), (120, 110)])
@pytest.mark.parametrize(("by_entity", "by_time"), [(True, True), (True, False), (False, True)])
def test_absorbing_equals_dummies_on_sparse_disconnected_panels(
    entities, periods, by_entity, by_time
):
    rng = np.random.default_rng(0)
    entity, time = (v.ravel() for v in np.indices((entities, periods)))
    keep = (entity % 2 == time % 2) & (rng.random(len(time)) < 8 / min(entities, periods))
    entity, time = (np.unique(v[keep], return_inverse=True)[1] for v in (entity, time))
    weights, columns = rng.exponential(size=len(time)), rng.normal(1000, 1, size=(len(time), 2))
    dummies = np.hstack(
        [np.eye(v.max() + 1)[v] for v, on in ((entity, by_entity), (time, by_time)) if on]
    )
    root = np.sqrt(weights)[:, None]
    expected = columns - dummies @ np.linalg.lstsq(dummies * root, columns * root, rcond=1e-10)[0]
    effects = FixedEffects(entity, time, by_entity=by_entity, by_time=by_time)
    assert_close(effects.demean(columns, weights), expected)
