import numpy as np
import pandas as pd
import pytest

import tsmsm_econ as tm
from tests.support import KEYS, PROPENSITY, TWO_WAY, make_factor_free_panel, make_tensor_msm

DATA = make_factor_free_panel(20, 8)
AT = (DATA.id == 3) & (DATA.t == 5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([DATA, DATA[AT]]), {}, "2 rows have id=3 and t=5"),
        (DATA.assign(a=DATA.a.mask(AT, 2)), {}, "'a' must be binary.*id=3 and t=5"),
        (DATA.assign(a=1), {}, "'a' never varies"),
        (DATA.assign(y=1.0), {}, "outcome y never varies"),
        (DATA, {"formula": "y ~ a + xx"}, "'xx'.*Did you mean 'x'"),
        (DATA, {"propensity": "A ~ x"}, "Did you mean 'a'"),
        (DATA, {"weights": "true_efect"}, "Did you mean 'true_effect'"),
        (DATA, {"subset": "idd > 2"}, "Did you mean 'id'"),
        (DATA.assign(x=DATA.x.mask(AT, np.inf)), {}, "x is infinite.*id=3 and t=5"),
        (DATA.assign(y=DATA.y.mask(AT, -np.inf)), {}, "y is infinite.*id=3 and t=5"),
        (DATA.assign(t=DATA.t.mask(AT)), {}, "'t' is missing in 1 row"),
        (DATA, {"history": 9}, "history=9 is longer than the panel"),
        (
            DATA,
            {"history": 9, "propensity": None, "treatment": "a"},
            "history=9 is longer than the panel",
        ),
        (DATA, {"history": 0}, "history must be"),
        (DATA.assign(z=2 * DATA.a), {"formula": "y ~ a + z"}, "z is collinear with 'a'"),
        (
            DATA.assign(z=DATA.id**2),
            {"formula": TWO_WAY + " + z"},
            "z is absorbed by EntityEffects",
        ),
        (DATA.assign(z=-DATA.x), {"propensity": "a ~ x + z"}, "z is collinear with 'x'"),
        (
            DATA.assign(a=DATA.id % 2),
            {"formula": "y ~ a", "propensity": "a ~ x"},
            r"lag\(a\) is collinear",
        ),
        (DATA, {"propensity": "a ~ x + y"}, "contains the outcome"),
        (DATA, {"adjust": "diff(y)"}, "contains the outcome"),
        (DATA.assign(z=DATA.y), {"adjust": "z"}, "z is the outcome"),
        (DATA, {"propensity": "a ~ x + cum(a)"}, "current treatment"),
        (DATA, {"adjust": "a:x"}, "current treatment"),
        (DATA, {"formula": "y ~ I(a - a.mean())"}, "other cells' treatment"),
        (DATA.assign(y=np.nan), {}, "No cells are left.*missing outcome: 160"),
        (DATA, {"subset": "t > 99"}, "No rows are left"),
        (DATA.assign(w=np.where(AT, -1, 1)), {"weights": "w"}, "negative.*id=3 and t=5"),
        (DATA, {"propensity": None}, "Name the treatment"),
        (DATA, {"treatment": "x"}, "propensity model is for 'a'"),
        (DATA, {"structure": "full"}, "'saturated', 'count'"),
    ],
)
def test_errors_name_the_cause_and_the_place(data, options, message):
    with pytest.raises(ValueError, match=message):
        make_tensor_msm(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": -1}, "rank"),
        ({"rank": 1.5}, "rank"),
        ({"penalty": -1}, "penalty"),
        ({"rank": 1, "cov_type": "cluster"}, "rank=0 only"),
        ({"cov_type": "HC1"}, "'cluster', 'driscoll-kraay', None"),
        ({"cov_kwds": {"groups": 1}}, "cluster="),
        ({"reps": 1}, "reps"),
        ({"seed": "one"}, "seed"),
    ],
)
def test_options_of_fit_are_checked(options, message):
    with pytest.raises(ValueError, match=message):
        make_tensor_msm(DATA).fit(**options)


def test_weights_must_fit_their_model():
    weights = tm.IPW.from_formula(PROPENSITY, DATA, **KEYS, history=2)
    with pytest.raises(ValueError, match="history=2.*history=3"):
        make_tensor_msm(DATA, propensity=weights)
    with pytest.raises(ValueError, match="unfitted"):
        make_tensor_msm(DATA, propensity=weights.fit(), history=2)
    with pytest.raises(ValueError, match="same entities"):
        make_tensor_msm(DATA[~AT], propensity=weights, history=2)


def test_the_users_frame_is_not_modified_and_later_edits_do_not_affect_the_fit():
    data = DATA.sample(frac=1, random_state=0).set_index(["id", "t"])
    before = data.copy()
    model = tm.TensorMSM.from_formula(TWO_WAY, data, propensity=PROPENSITY, history=2)
    first = model.fit(rank=0, cov_type=None).atet(where="x > 0").summary_frame()
    pd.testing.assert_frame_equal(data, before)
    data["x"] *= -1
    pd.testing.assert_frame_equal(
        model.fit(rank=0, cov_type=None).atet(where="x > 0").summary_frame(), first
    )
