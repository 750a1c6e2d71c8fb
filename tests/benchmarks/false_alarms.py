"""How often each code is raised on correctly specified DGPs, and on its failure case.

The former are the audit's small rows under TensorMSM's defaults, and random adoption over
autoregressive outcomes under Counterfactual's. Run it from the repository's root, with that on
PYTHONPATH. `--only` picks one part: sound or faults.
"""

from tests.benchmarks.common import (
    KEYS,
    TWO_WAY,
    parse_arguments,
    print_table_header,
    print_row,
    tm,
)

import itertools
import re
import warnings
import zlib
from collections import Counter

from tests.benchmarks import audit
import numpy as np
from tests.dgp import simulators

from tests.dgp import warning_cases

# The checks whose result on a failure case depends on the draw.
STATISTICAL = ["weights-extreme", "levels-unbalanced", "mediator-held", "controls-unlike"]


def fit_correct_models(seed, reps):
    for name, simulate in audit.list_designs(quick=True).items():
        if re.fullmatch(r"\d+ x \d+, persistence [\d.]+, [a-z ]+", name):
            data = simulate(np.random.default_rng([seed, zlib.crc32(name.encode())]))[0]
            options = {"propensity": audit.PROPENSITY, "history": 3}
            model = tm.TensorMSM.from_formula(TWO_WAY, data, **KEYS, **options)
            yield model.fit(reps=reps, seed=seed)
    for persistence, switchers in itertools.product((0, 0.9, 1), (5, 20)):
        rng = np.random.default_rng([seed, switchers, int(10 * persistence)])
        start = np.where(np.arange(40) < switchers, rng.integers(12, 20, 40), 24)
        a = (np.arange(24) >= start[:, None]) * 1.0
        data = simulators.make_long_frame(
            simulators.simulate_autoregression(rng, 40, 24, persistence) + a, a
        )
        model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")
        yield model.fit(reps=reps, seed=seed)


def print_false_alarms(seeds, reps):
    ran, raised = Counter(), Counter()
    for seed in range(seeds):
        for results in fit_correct_models(seed, reps):
            kind = f"any, in {type(results).__name__}"
            ran.update([kind, *results.diagnostics()["code"]])
            raised.update([kind] * bool(results.warnings) + [w.code for w in results.warnings])
    print_table_header("code", "sound fits that raise it, of those that ran the check")
    for code in sorted(ran):
        print_row(code, f"{raised[code]} of {ran[code]}")


def is_raised(code, seed):
    try:
        return code in {
            warning.code for warning in warning_cases.run_case(code, seed, apply_fix=False)[1]
        }
    except tm.exceptions.TsmsmError:
        return None


def print_detection_rates(seeds):
    print_table_header("code", "draws of its fault that raise it", "refused")
    for code in STATISTICAL:
        detections = [is_raised(code, seed) for seed in range(1, seeds + 1)]
        print_row(code, f"{detections.count(True)} of {seeds}", detections.count(None))


if __name__ == "__main__":
    args = parse_arguments(__doc__, seeds=12, reps=9)
    warnings.simplefilter("ignore")
    tables = {
        "sound": lambda: print_false_alarms(args.seeds, args.reps),
        "faults": lambda: print_detection_rates(args.seeds),
    }
    for name, print_table in tables.items():
        if args.only in ("", name):
            print_table()
