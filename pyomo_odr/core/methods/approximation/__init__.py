"""Solve a problem whose terms were transformed."""
