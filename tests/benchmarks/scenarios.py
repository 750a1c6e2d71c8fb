"""Scenarios against a rerun of the same DGP; targeting on real outcomes; a g-formula; speed.

`--only` picks among policies, targeting, gformula and speed. The third needs pygformula.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    covers_truth,
    print_table_header,
    map_seeds,
    print_row,
    tm,
)

import contextlib
import io
import time

import numpy as np
import pandas as pd
from tests.dgp import simulators
from tests.dgp.policy_simulator import PolicyDGP

START, PROPENSITY, RESPONSE = 10, "a ~ lag(a) + x + lag(y)", "x ~ lag(x) + lag(a)"
DESIGNS = {
    "a window of two periods": ({}, TWO_WAY),
    "persistent outcome and confounder": ({"rho": 0.5, "phi": 0.5}, TWO_WAY + " + lag(y) + x"),
    "a dose": ({"dose": True}, TWO_WAY),
}
RULES = {
    "a rule on the outcome": ("lag(y) < lag(y, 2)", lambda t, x, a, y: y[:, t - 1] < y[:, t - 2]),
    "a rule on a confounder": ("x > 0.5", lambda t, x, a, y: x[:, t] > 0.5),
}


def treat_never(t, x, a, y):
    return 0


def list_policies(dgp):
    """Map each name to the policy as written, as a function, and whether it is against none."""
    if dgp.dose:
        return {"a shift": ("a + 1", lambda t, x, a, y: dgp.a[:, t] + 1, False)}
    dated = np.arange(dgp.y.shape[1]) >= START + np.arange(len(dgp.y))[:, None] % 20
    path = pd.DataFrame(1 * dated).stack()
    policies = {"a dated path": (path, lambda t, x, a, y: dated[:, t], True)}
    return policies | {name: (*rule, True) for name, rule in RULES.items()}


def measure_policies(seed, name, reps):
    options, formula = DESIGNS[name]
    dgp = PolicyDGP(seed, **options)
    shared = {"propensity": PROPENSITY, "history": 2, **KEYS}
    shared["treatment_type"] = "continuous" if dgp.dose else "binary"
    ours = tm.TensorMSM.from_formula(formula, dgp.data, **shared).fit(reps=reps, seed=seed)
    classical = tm.MSM.from_formula(formula + " + lag(a)", dgp.data, **shared).fit(reps=0)
    measures = []
    for policy_argument, function, is_against_none in list_policies(dgp).values():
        scenario_options = {
            "start": START,
            "responses": RESPONSE,
            "versus": 0 if is_against_none else "observed",
        }
        truth = dgp.effect(function, START, treat_never if is_against_none else None)
        effect, other = (
            fit.scenario(policy_argument, **scenario_options).effect() for fit in (ours, classical)
        )
        measures += [
            truth,
            effect.estimate - truth,
            covers_truth(effect, truth, reps),
            other.estimate - truth,
        ]
    rules = {"none": (0, treat_never), "all": (1, lambda *_: 1), **RULES}
    table = ours.best_rule(
        {k: rule[0] for k, rule in rules.items()}, start=START, responses=RESPONSE
    )
    truths = [dgp.effect(rules[label][1], START) for label in table.index]
    return [*measures, ((table["lower"] < truths) & (truths < table["upper"])).all()]


def print_policy_errors(args):
    print_table_header(
        "world", "policy", "true effect", "bias, % of it", "s.d.", "covered", "classical MSM's bias"
    )
    for name, (options, _) in DESIGNS.items():
        measures = map_seeds(measure_policies, args.seeds, args.jobs, name, args.reps)
        for i, policy in enumerate(list_policies(PolicyDGP(0, **options))):
            truth, error, covered, other = measures[:, 4 * i : 4 * i + 4].T
            size = truth.mean()
            cells = (f"{size:.2f}", f"{error.mean() / size:+.1%}", f"{error.std():.3f}")
            print_row(name, policy, *cells, f"{covered.mean():.0%}", f"{other.mean() / size:+.0%}")
        print_row(
            name,
            "`best_rule`, four rules together",
            "",
            "",
            "",
            f"{measures[:, -1].mean():.0%}",
            "",
        )


def measure_targeting(seed, name, effect_sd):
    outcome = sum(simulators.split_factors(simulators.load_real_outcome(name)))
    data = simulators.add_confounded_treatment(
        np.random.default_rng([seed, 7]), outcome, effect_sd=effect_sd
    )
    propensity = "a ~ lag(a) + lag(y) + lag(y, 2)"
    model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, propensity=propensity, history=2)
    targeting, true = model.fit(reps=0).targeting(), data.groupby("id")["effect"].first()
    true, gain, top = 1.5 * (true - true.mean()), targeting.gain(0.25), round(len(true) / 4)
    ranked = true[targeting.ranking.index[:top]].mean()
    return [gain.pvalue < 0.05, gain.estimate, ranked, true.nlargest(top).mean()]


def print_targeting(args):
    print_table_header(
        "outcome",
        "constant effect: a gain is found",
        "s.d. 1: a gain is found",
        "`gain(0.25)` over the best",
        "true gain of `ranking` over the best",
    )
    for name in ("turnout", "wages", "hours", "cigarettes")[
        : None if simulators.REFERENCE.exists() else 1
    ]:
        null = map_seeds(measure_targeting, args.seeds, args.jobs, name, 0)[:, 0].mean()
        rejections, gain, ranked, best = map_seeds(
            measure_targeting, args.seeds // 4, args.jobs, name, 1
        ).mean(axis=0)
        print_row(
            name, *(f"{value:.0%}" for value in (null, rejections, gain / best, ranked / best))
        )


def compare_with_gformula(args):
    """Four periods, of which the last three follow the policy. The outcome is the last period's."""
    from pygformula import ParametricGformula

    dgp = PolicyDGP(0, 4000, 4, phi=0.5, factors=0, effect_sd=0)
    dgp.level[:] = 0
    dgp.x, dgp.a, dgp.y = dgp.run()
    data = dgp.data
    policies = {
        "never": ("0", treat_never),
        "always": ("1", lambda *_: 1),
        "x > 0.5": RULES["a rule on a confounder"],
    }

    def make_intervention(function):
        def apply(new_df, pool, int_var, time_name, t):
            if t > 0:
                new_df.loc[new_df[time_name] == t, int_var] = 1.0 * function(
                    0, new_df.loc[new_df[time_name] == t, ["x"]].to_numpy(), None, None
                )

        return [apply]

    with contextlib.redirect_stdout(io.StringIO()):
        peer = ParametricGformula(
            obs_data=data.assign(y=data["y"].where(data["t"] == 3)),
            id="id",
            time_name="t",
            time_points=4,
            outcome_name="y",
            outcome_type="continuous_eof",
            covnames=["x", "a"],
            covtypes=["normal", "binary"],
            covmodels=["x ~ lag1_x + lag1_a", "a ~ x + lag1_a"],
            ymodel="y ~ a + lag1_a + x",
            int_descript=list(policies),
            n_simul=40_000,
            **{
                f"Intervention{i}_a": make_intervention(policy[1])
                for i, policy in enumerate(policies.values(), 1)
            },
        )
        peer.fit()
    means = peer.summary_dict["gformula_results"]["g-form mean (NICE)"].to_numpy()[1:]
    fit = tm.TensorMSM.from_formula(
        "y ~ a", data, **KEYS, propensity="a ~ lag(a) + x", history=3
    ).fit(reps=99, seed=0)
    print_table_header("against never", "ours (standard error)", "pygformula", "truth")
    for (name, (policy_argument, function)), mean in list(
        zip(policies.items(), means, strict=True)
    )[1:]:
        effect = fit.scenario(policy_argument, start=1, versus=0, responses=RESPONSE).effect(
            where="t == 3"
        )
        truth = (dgp.run(function, 1)[2] - dgp.run(treat_never, 1)[2])[:, 3].mean()
        print_row(
            name,
            f"{effect.estimate:.3f} ({effect.std_err:.3f})",
            f"{mean - means[0]:.3f}",
            f"{truth:.3f}",
        )


def print_speed(args):
    print_table_header(
        "150 x 50, 199 replicates",
        "the fit, CPU seconds",
        "a rule on the outcome",
        "and on a confounder",
    )
    for dose in (False, True):
        options = {"treatment_type": "continuous" if dose else "binary", "history": 2, **KEYS}
        model = tm.TensorMSM.from_formula(
            TWO_WAY, PolicyDGP(0, 150, 50, dose=dose).data, propensity=PROPENSITY, **options
        )
        model.fit(reps=0)
        times = [time.process_time()]
        fit = model.fit(reps=199, seed=0)
        times.append(time.process_time())
        for rule, responses in (("lag(y) < lag(y, 2)", None), ("x > lag(y)", RESPONSE)):
            fit.scenario(
                f"0.1 * lag(y) + ({rule})" if dose else rule, start=5, responses=responses
            ).effect()
            times.append(time.process_time())
        print_row(options["treatment_type"], *(f"{seconds:.2f}" for seconds in np.diff(times)))


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=100, reps=19)
    tables = {
        "policies": print_policy_errors,
        "targeting": print_targeting,
        "gformula": compare_with_gformula,
        "speed": print_speed,
    }
    for name, print_table in tables.items():
        if args.only in name:
            print_table(args)
