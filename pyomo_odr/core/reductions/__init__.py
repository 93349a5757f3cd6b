"""Rewrites of a problem that keep its answer, each with `apply` and `invert`."""
