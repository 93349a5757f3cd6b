"""Timings of pyomo-odr beside its rivals. See README.md in this folder."""
