"""The union wage premium among young men."""

from page import format_effect, parse_arguments, print_table

import tsmsm_econ as tm

KEYS = {"entity": "person", "time": "year"}
PROPENSITY = "union ~ lag(union) + lag(log_wage) + lag(manufacturing) + married + education + black"
SHORT_PROPENSITY = "union ~ lag(union) + lag(log_wage) + married"


def main() -> None:
    """Print the table."""
    args = parse_arguments(__doc__)
    data, effects = tm.datasets.load_union_wages(), " + EntityEffects + TimeEffects"
    weighted = {**KEYS, "propensity": PROPENSITY, "history": 2}
    models = {
        "pooled, with year effects": tm.MSM.from_formula(
            "log_wage ~ union + TimeEffects", data, **KEYS, treatment="union"
        ),
        "two-way fixed effects": tm.MSM.from_formula(
            "log_wage ~ union" + effects, data, **KEYS, treatment="union"
        ),
        "classical MSM": tm.MSM.from_formula(
            "log_wage ~ union + lag(union)" + effects, data, **weighted
        ),
        "tensor MSM": tm.TensorMSM.from_formula("log_wage ~ union" + effects, data, **weighted),
        "tensor MSM, fewer confounders": tm.TensorMSM.from_formula(
            "log_wage ~ union" + effects, data, **KEYS, propensity=SHORT_PROPENSITY, history=2
        ),
    }
    fits = {
        name: model.fit(reps=args.reps, seed=0, n_jobs=args.jobs) for name, model in models.items()
    }
    rows = [
        [name, f"{fit.nobs:,}", fit.rank, format_effect(fit.atet(), 3)]
        for name, fit in fits.items()
    ]
    print_table(["model", "cells", "rank", "ATET (standard error)"], rows)


if __name__ == "__main__":
    main()
