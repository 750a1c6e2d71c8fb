"""Time and peak memory of reading a CSV, longer runs of the tests' fuzzers, and false rejections.

`--only` picks by a regular expression: speed, fuzz, rejections and recognition.
"""

from tests.benchmarks.common import parse_arguments, print_table_header, print_row, measure_seconds

import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tsmsm_econ as tm
from tsmsm_econ.exceptions import PanelError
from tsmsm_econ.formula.formula import read_context
from tsmsm_econ.formula.treatment_copies import CopyFinder
from tsmsm_econ.panel.index import Panel
from tsmsm_econ.panel.columns import find_missing_codes


MEASURE = """
import resource, sys, time
import pandas as pd, tsmsm_econ as tm
start = time.process_time()
{}
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
READERS = ("pd.read_csv(sys.argv[1])", "tm.read_panel(sys.argv[1], entity='id', time='t')")
ENTITIES = ["id", "wbcode2", "State", "state", "country", "countyreal", "county", "cow", "demName"]
ENTITIES += ["patient", "firm", "person"]
TIMES = ["t", "year", "Year", "time", "fuptime"]


def print_speed(args, directory):
    print_table_header("rows x columns", "pandas: seconds, MB", "`read_panel`: seconds, MB")
    rng = np.random.default_rng(0)
    for rows, columns, digits in ((1000, 4000, 3), (1000, 4000, 15), (500_000, 8, 6)):
        frame = pd.DataFrame(rng.normal(size=(rows, columns)).round(digits)).add_prefix("x")
        keys = pd.DataFrame({"id": np.arange(rows) // 20, "t": np.arange(rows) % 20})
        keys.join(frame.mask(frame > 2)).to_csv(directory / "wide.csv", index=False)
        runs = (
            subprocess.check_output(
                [sys.executable, "-c", MEASURE.format(call), directory / "wide.csv"]
            )
            for call in READERS
        )
        measures = ("{:.1f}, {:.0f}".format(*map(float, run.split())) for run in runs)
        print_row(f"{rows:,} x {columns:,}, {digits} decimals", *measures)


def run_fuzzers(args, directory):
    from tests.io.test_misreads import check_damaged_text
    from tests.storage.test_loading import check_edited_archive

    def check_archive(seed):
        if (results := check_edited_archive(seed, directory)) is not None:
            try:
                str(results.summary())
            except Exception:  # An edited file may mean nothing, but it must not crash or hang.
                return

    print_table_header("fuzzer", "cases", "failed at the seeds")
    for name, check in (("text", check_damaged_text), ("archive", check_archive)):
        end, seed, failed = time.monotonic() + args.seconds, 0, []
        while time.monotonic() < end:
            try:
                check(seed := seed + 1)
            except Exception:
                failed.append(seed)
        print_row(name, seed, failed[:20])


def print_rejections(args, directory):
    """Take each numeric column of each real panel as the treatment, and examine every other."""
    from tests.support import REFERENCE, ROOT

    print_table_header(
        "file", "columns with codes", "spacing", "pairs", "read as a term", "effects rejected"
    )
    for path in sorted([*REFERENCE.rglob("*.csv"), *ROOT.glob("tsmsm_econ/datasets/*.csv")]):
        data = pd.read_csv(path)
        keys = [next((name for name in names if name in data), None) for names in (ENTITIES, TIMES)]
        if None in keys:
            print_row(path.name, [name for name in data if find_missing_codes(data[name])], *"----")
            continue
        data = tm.read_panel(path, entity=keys[0], time=keys[1])
        panel, spacing, pairs = Panel.from_frame(data, *keys), "accepted", {}
        try:
            panel.check_spacing()
        except PanelError as error:
            spacing = str(error)
        for treatment in data.select_dtypes(["number", "bool"]).columns.difference(keys):
            kind = "binary" if data[treatment].dropna().isin([0, 1]).all() else "continuous"
            finder = CopyFinder(read_context(panel, {}, treatment, None, kind))
            pairs |= {(treatment, n): finder.find_copy(n) for n in data.columns.drop(treatment)}
        terms = [f"{name} = {c.label}" for (_, name), c in pairs.items() if c and c.code]
        others = [f"{name} of {a}" for (a, name), c in pairs.items() if c and not c.code]
        print_row(path.name, list(data.attrs["suspect_values"]), spacing, len(pairs), terms, others)


def time_recognition(args, directory):
    """Time the search for copies in five covariates that are none."""
    print_table_header("rows", "treatment", "indexing the panel: seconds", "search: seconds")
    rng = np.random.default_rng(0)
    for row_count in (1000, 1_000_000):
        data = pd.DataFrame(rng.normal(size=(row_count, 4))).add_prefix("x")
        data["dummy"] = rng.random(row_count) < 0.1
        data["id"], data["t"] = np.divmod(np.arange(row_count), 20)
        data["binary"], data["continuous"] = rng.random(row_count) < 0.3, rng.random(row_count)
        panel = Panel.from_frame(data, "id", "t")
        indexing = measure_seconds(lambda data=data: Panel.from_frame(data, "id", "t"), 2)
        for kind in ("binary", "continuous"):

            def search_copies(panel=panel, kind=kind):
                finder = CopyFinder(read_context(panel, {}, kind, None, kind))
                assert not any(map(finder.find_copy, panel.frame.columns[:5]))

            print_row(
                f"{row_count:,}",
                kind,
                f"{indexing:.3f}",
                f"{measure_seconds(search_copies, 2):.3f}",
            )


if __name__ == "__main__":
    args = parse_arguments(__doc__, seconds=120)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as directory:
        for table in (print_speed, run_fuzzers, print_rejections, time_recognition):
            if re.search(args.only, table.__name__):
                table(args, Path(directory))
