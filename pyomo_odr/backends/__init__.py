"""Conic programs and one adapter a solver: nothing here knows of Pyomo or of moment sets."""
