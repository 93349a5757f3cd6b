"""Read what an example prints and declares."""

import re

from tests.support import cases


def figure(label, text):
    return float(re.search(rf"{label}: ([\d,.]+)", text)[1].replace(",", ""))


def ambiguity_of(block):
    return cases.Ambiguity(block.mean, block.covariance, block.gamma1, block.gamma2, *block.bounds)
