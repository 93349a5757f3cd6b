"""Pickles of the first format, which held instances of internal classes.

Those classes need only stay importable where they were. Their instances come with the attributes that
they had then, and are read here as records.
"""

from __future__ import annotations

from typing import Any


def upgrade(fields: dict[str, Any]) -> None:
    """Turn a component's fields into the plain data of the second format."""
    if "_numbers" in fields:  # a moment set
        old = vars(fields["_numbers"])
        labels, values = vars(old["labels"]), dict(old["values"])
        if "covariance" in values:
            values["covariance"] = vars(values["covariance"])["given"]
        fields["_numbers"] = {
            **old,
            "labels": labels["names"],
            "ordered": labels["ordered"],
            "values": values,
        }
        del fields["_last_moments"]
    arguments = fields.get("_arguments") or {}
    if type(arguments.get("mean")).__name__ == "Sampling":  # an indexed or abstract set from samples
        fields["_sampling"] = vars(arguments["mean"])
    if "_previous" in fields:  # a solved term
        old = vars(fields["_previous"])
        found = {"weights": None, "atoms": None} if old["distribution"] is None else vars(old["distribution"])
        fields["_previous"] = {**found, "multipliers": old["multipliers"]}
    if "_outline" in fields:  # a reformulation
        old = vars(fields["_outline"])
        fields["_outline"] = {**old, "cones": {name: vars(cones) for name, cones in old["cones"].items()}}
        fields["_subspace"], fields["form"] = vars(fields["_subspace"]), fields["form"].value
        for name in old["cones"].keys() & fields.keys():
            vars(fields[name]).pop("cones", None)
