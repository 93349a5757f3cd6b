"""Reads the user's numbers and tables, and estimates from them."""
