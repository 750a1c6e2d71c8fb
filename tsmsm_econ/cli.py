"""The `tsmsm` command: read a panel from a file, fit a model, and print its summary."""

import argparse
import contextlib
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn, get_args

import pandas as pd

from . import Counterfactual, TensorMSM, __version__, read_panel, triangulate
from .counterfactual.design import Switch
from .counterfactual.estimator import MethodName, Scale
from .inference.clusters import Resample
from .io.layout import normalise_header
from .msm.bias_correction import Correction
from .msm.selection import Heterogeneity
from .panel.treatment import TreatmentType
from .results.base import Results, to_json_dict
from .triangulation.study import Triangulation
from .validation import format_list

_READER_OPTIONS = ("sep", "decimal", "dayfirst", "encoding", "sheet", "wide", "na_values")
_FORMULA_OPTIONS = ("outcome", "propensity", "confounders", "adjust", "subset")
_COLUMN_OPTIONS = ("treatment", "cluster", "sampling_weights")
_DATA_OPTIONS = ("subset", "treatment_type", "reference", "sampling_weights")
_SWITCH_OPTIONS = ("switch", "carryover", "anticipation", "status_quo")
# The options that only some models take: those of `from_formula`, and those of `fit`.
_MODEL_OPTIONS = {
    "tensor": (*_DATA_OPTIONS, "propensity", "history", "adjust"),
    "counterfactual": (*_DATA_OPTIONS, *_SWITCH_OPTIONS, "confounders"),
    "all": ("confounders", "horizons"),
}
_FIT_OPTIONS = {
    "tensor": ("rank", "resample", "n_factors", "heterogeneity", "bias_correction"),
    "counterfactual": ("rank", "method", "levels", "scale", "cycle"),
    "all": (),
}
# Replacements of keyword arguments by flags in messages, applied before `_MESSAGE_OPTIONS`.
_FLAG_BY_ARGUMENT = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "levels=True": "--levels",
    "levels=False": "--no-levels",
    "cov_type=None": "--reps 0",
    "bias_correction=None": "--bias-correction none",
    "wide=True": "--wide",
    "na_values=[]": "--na-values=''",
    "na_values=": "--na-values for ",
}
_MESSAGE_OPTIONS = (
    "treatment",
    "treatment_type",
    "reference",
    "subset",
    "cluster",
    "history",
    "adjust",
    "rank",
    "n_factors",
    "heterogeneity",
    "method",
    "scale",
    "cycle",
    "horizons",
    "decimal",
    "encoding",
    "sheet",
    *_SWITCH_OPTIONS,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tsmsm: error: {message} (see tsmsm --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parse_options(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            output = _format_results(_fit_model(options), options.format)
        for message in dict.fromkeys(_format_message(warning.message) for warning in caught):
            print(f"tsmsm: warning: {message}", file=sys.stderr)
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        print(output.rstrip("\n"), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("tsmsm: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        is_user_error = isinstance(error, ValueError | OSError | ImportError)
        message = _format_message(error if is_user_error else repr(error))
        print(f"tsmsm: error: {message}", file=sys.stderr)
        return 1
    return 0


def _parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line, rejecting flags that do not apply to the chosen --model."""
    parser = _make_parser()
    options = parser.parse_args(arguments)
    accepted = _MODEL_OPTIONS[options.model] + _FIT_OPTIONS[options.model]
    for model in _MODEL_OPTIONS:
        for name in _select_options(options, *_FIT_OPTIONS[model], *_MODEL_OPTIONS[model]):
            if name not in accepted:
                parser.error(f"{_format_flag(name)} goes with --model {model}")
    required = "treatment"
    if options.model == "tensor" and not options.treatment:
        required = "propensity"
    if getattr(options, required) is None:
        parser.error(f"the following arguments are required: --{required}")
    return options


def _select_options(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _format_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tsmsm",
        allow_abbrev=False,
        description="Fit a tensor marginal structural model to a panel, or impute counterfactuals.",
    )
    add = parser.add_argument
    add("file", help="text, a spreadsheet, Stata, SPSS, SAS, Parquet or R data")
    add("--entity", required=True, metavar="COLUMN")
    add("--time", required=True, metavar="COLUMN")
    add(
        "--outcome",
        required=True,
        metavar="FORMULA",
        help="such as 'y ~ a + EntityEffects + TimeEffects'",
    )
    add(
        "--model",
        choices=tuple(_MODEL_OPTIONS),
        default="tensor",
        help="all: every estimator on one estimand (default: tensor)",
    )
    add("--treatment", metavar="COLUMN", help="required without --propensity")
    add("--treatment-type", choices=get_args(TreatmentType), help="(default: binary)")
    add("--reference", metavar="VALUE", help="the dose or level that counts as untreated")
    add("--subset", metavar="QUERY", help="such as 'year >= 1980'")
    add("--cluster", metavar="COLUMN", help="a grouping of entities to resample by")
    add("--sampling-weights", metavar="COLUMN", help="survey weights")
    add("--rank", help="an integer (default: chosen from the data)")
    add(
        "--reps",
        "--replicates",
        type=int,
        help="bootstrap replicates, 0 for none (default: 499, or 199 for --model all)",
    )
    add("--jobs", type=int, help="parallel jobs, -1 for every core (default: 1)")
    add("--seed", type=int, help="the bootstrap's random seed")
    add("--format", choices=("text", "latex", "html", "csv", "json"), default="text")
    add("--version", action="version", version=__version__)
    add = parser.add_argument_group("for --model tensor").add_argument
    add("--propensity", metavar="FORMULA", help="such as 'a ~ lag(a) + x'; or give --treatment")
    add("--adjust", metavar="TERMS", help="confounders to control for; none for no adjustment")
    add("--n-factors", type=int, metavar="K", help="hidden factors (default: by stability)")
    add(
        "--heterogeneity",
        choices=(*get_args(Heterogeneity), "none"),
        help="where effects differ (default: auto)",
    )
    add("--bias-correction", choices=(*get_args(Correction), "none"), help="(default: auto)")
    add("--resample", choices=get_args(Resample), help="(default: auto)")
    add("--history", type=int, metavar="K", help="periods of treatment that matter (default: auto)")
    add = parser.add_argument_group("for --model counterfactual").add_argument
    add("--method", choices=get_args(MethodName), help="(default: forecast)")
    add("--confounders", metavar="TERMS", help="variables that treatment affects, such as 'x + z'")
    add("--switch", choices=get_args(Switch), help="(default: on)")
    add("--carryover", type=int, metavar="K", help="periods still exposed after a reversal")
    add("--anticipation", type=int, metavar="K", help="periods affected before a switch")
    add("--status-quo", metavar="VALUE", help="every cell at this level is a control")
    add(
        "--levels",
        action=argparse.BooleanOptionalAction,
        help="whether the forecast uses levels (default: no, with intervals that allow for both)",
    )
    add("--scale", choices=get_args(Scale), help="(default: chosen from the controls)")
    add("--cycle", type=int, metavar="K", help="seasons per entity, 1 for none (default: detected)")
    add = parser.add_argument_group("for --model all, which takes --confounders too").add_argument
    add("--horizons", type=int, metavar="K", help="the first K periods after a switch")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--sep", help="the delimiter")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2001 is in April")
    add("--wide", action="store_true", help="one column per period")
    add(
        "--na-values",
        type=lambda text: text.split(",") if text else [],
        metavar="CODES",
        help="as in --na-values=-66,-77; --na-values= confirms that there are none",
    )
    add("--encoding")
    add("--sheet", help="the Excel sheet or R object")
    return parser


def _fit_model(options: argparse.Namespace) -> Results | Triangulation:
    keys: dict[str, Any] = {"entity": options.entity, "time": options.time}
    reader_options = {name: getattr(options, name) for name in _READER_OPTIONS}
    data = read_panel(options.file, **keys, **reader_options)
    if skipped := data.attrs["skipped"]:
        print(f"tsmsm: note: Lines skipped: {format_list(skipped)}.", file=sys.stderr)
    for note in data.attrs["notes"]:
        print(f"tsmsm: note: {note}", file=sys.stderr)
    formulas = " ".join(_select_options(options, *_FORMULA_OPTIONS, *_COLUMN_OPTIONS).values())
    data = _match_column_case(data, formulas, list(keys.values()))
    model_options = keys | _select_options(options, "treatment", *_MODEL_OPTIONS[options.model])
    fit_options = _select_options(options, "reps", "seed", "cluster", *_FIT_OPTIONS[options.model])
    fit_options["n_jobs"] = options.jobs
    if options.model == "all":
        if options.horizons is not None:
            model_options["horizons"] = range(options.horizons)
        return triangulate(options.outcome, data, **model_options, **fit_options)
    if options.adjust == "none":
        model_options["adjust"] = False
    for name in ("reference", "status_quo"):
        with contextlib.suppress(KeyError, ValueError):  # A treatment level may be a string.
            model_options[name] = float(model_options[name])
    for name in ("heterogeneity", "bias_correction"):
        if fit_options.get(name) == "none":
            fit_options[name] = None
    if fit_options.get("rank", "").isdecimal():
        fit_options["rank"] = int(options.rank)
    model_class: Any = TensorMSM if options.model == "tensor" else Counterfactual
    model = model_class.from_formula(options.outcome, data, **model_options)
    return model.fit(**fit_options)


def _match_column_case(data: pd.DataFrame, formulas: str, keys: list[str]) -> pd.DataFrame:
    """Give columns the letter case in which the formulas name them."""
    quoted = re.findall(r"""Q\(['"](.+?)['"]\)""", formulas)
    identifiers = [*re.findall(r"\b\w+\b(?!\s*\()", formulas), *quoted]
    for identifier in identifiers:
        header = normalise_header(identifier)
        matches = [name for name in data.columns if normalise_header(name) == header]
        if len(matches) == 1 and matches[0] not in identifiers + keys:
            data = data.rename(columns={matches[0]: identifier})
    return data


def _format_results(results: Results | Triangulation, output_format: str) -> str:
    if isinstance(results, Triangulation):
        if output_format == "html":
            return results.as_report()
        if output_format == "json":
            return results.summary_frame().to_json(orient="index", indent=2, double_precision=15)
    elif output_format == "json":
        return json.dumps(to_json_dict(results), indent=2, allow_nan=False)
    return getattr(results.summary(), f"as_{output_format}")()


def _format_message(message: object) -> str:
    """Collapse a message to one line, replacing Python keywords with command-line flags."""
    text = str(message)
    for argument, flag in _FLAG_BY_ARGUMENT.items():
        text = text.replace(argument, flag)
    for name in _MESSAGE_OPTIONS:
        text = re.sub(rf"\b{name}=", f"{_format_flag(name)} ", text)
    # Remove the space that a substituted flag leaves before a full stop.
    return " ".join(text.split()).replace(" . [", ". [").removesuffix(" .")
