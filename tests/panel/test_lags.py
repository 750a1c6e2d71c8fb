import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from tsmsm_econ.panel.index import Panel
from tsmsm_econ.panel.sample import Sample


def make_panel_with_gaps(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(6).repeat(12), "t": np.tile(np.arange(12), 6)})
    frame = frame[(rng.random(72) < rng.choice([0.6, 0.9, 1])) | (frame["id"] == 0)]
    return Panel.from_frame(frame.sample(frac=1, random_state=seed), "id", "t"), rng


@given(st.integers(0, 1000), st.integers(-14, 14))
def test_lagged_rows_match_a_dictionary_lookup(seed, lag):
    panel, rng = make_panel_with_gaps(seed)
    keys = list(zip(panel.entity, panel.period, strict=True))
    row_by_key = {key: row for row, key in enumerate(keys)}
    expected = np.array([row_by_key.get((entity, period - lag), -1) for entity, period in keys])
    rows = rng.integers(len(panel), size=20)
    assert panel.find_lag_indices(lag).tolist() == expected.tolist()
    assert panel.find_lagged_rows(rows, lag).tolist() == expected[rows].tolist()


@given(st.integers(0, 1000), st.integers(0, 14))
def test_a_lagged_cell_is_the_entitys_first_from_that_period(seed, lag):
    panel, rng = make_panel_with_gaps(seed)
    rows = np.flatnonzero(rng.random(len(panel)) < 0.8)
    entity, period = panel.entity[rows], panel.period[rows]
    expected = ((entity == entity[:, None]) & (period >= period[:, None] - lag)).argmax(axis=1)
    cells, is_exact = Sample(panel, None, rows, {}, None).find_lagged_cells(lag)
    assert cells.tolist() == expected.tolist()
    assert is_exact.tolist() == (period[expected] == period - lag).tolist()
