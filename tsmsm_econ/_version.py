"""The version, apart from the package so that a build need not import it."""

__version__ = "0.4.0"
