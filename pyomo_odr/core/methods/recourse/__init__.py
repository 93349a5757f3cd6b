"""Bounds on terms whose second stage has too many pieces to list."""
