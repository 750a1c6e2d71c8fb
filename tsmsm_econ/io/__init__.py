"""Read a panel from text, spreadsheet and statistical file formats."""

from .read import read_panel

__all__ = ["read_panel"]
