"""What the example scripts share: their options, and tables in Markdown."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib

matplotlib.use("Agg")


def parse_arguments(description: str | None) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "figures")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    args.reps = 10 if args.quick else 499
    return args


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Print a table."""
    header = list(header)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    print("", lines[0], "|" + "---|" * len(header), *lines[1:], sep="\n", flush=True)


def format_effect(effect: Any, digits: int = 2) -> str:
    """Write an effect and its standard error."""
    return f"{effect.estimate:.{digits}f} ({effect.std_err:.{digits}f})"
