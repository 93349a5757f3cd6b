"""The package's version, which setup.cfg reads too."""

__version__ = "0.1.0"
VERSION = tuple(int(part) for part in __version__.split(".") if part.isdigit())
