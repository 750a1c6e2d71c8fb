"""The notes under summaries and regression tables."""

import re
from collections.abc import Iterable

from ..diagnostics import Diagnostic, deduplicate_checks

# A note on degrees of freedom, which starts with the name of its estimate.
_DF_NOTE = re.compile(r"(.+?): (few of the .+)")
_PYTHON_SYNTAX = re.compile(r"\w=|\w\(\)|\btm\.")


def merge_notes(notes: Iterable[str]) -> list[str]:
    """Drop repeated notes, and join those that differ only in the estimate that they name."""
    subjects_by_text: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        match = _DF_NOTE.fullmatch(note)
        subjects = subjects_by_text.setdefault(match[2] if match else note, [])
        if match:
            subjects.append(re.sub("^A ", "a ", match[1]) if subjects else match[1])
    return [
        f"{', '.join(subjects)}: {text}" if subjects else text
        for text, subjects in subjects_by_text.items()
    ]


def format_table_notes(notes: Iterable[str], checks: Iterable[Diagnostic]) -> list[str]:
    """Return `notes` and the failed `checks`, without warning codes or programming advice."""
    lines = merge_notes(notes)
    for check in deduplicate_checks(checks):
        if check.status in ("note", "warning"):
            finding = check.message.removesuffix(f" [{check.code}]").removesuffix(check.advice)
            lines.append("Warning: " * (check.status == "warning") + finding.rstrip())
    return list(dict.fromkeys(map(_remove_python_advice, lines)))


def _remove_python_advice(note: str) -> str:
    """Drop the sentences, after the first, that name a function or a keyword argument."""
    first, *others = re.split(r"(?<=\.) (?=[A-Za-z])", note)
    return " ".join([first, *(text for text in others if not _PYTHON_SYNTAX.search(text))])
