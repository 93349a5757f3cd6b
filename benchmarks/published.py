"""The paper's grids and its published seconds.

From S. Jiang, J. Cheng, K. Pan and Z.-J. M. Shen, "Optimized Dimensionality Reduction for Moment-based
Distributionally Robust Optimization". Each is a mean over five of the authors' own instances, in MATLAB with
CVX and MOSEK 9.3, on an 18-core Xeon W-2195 with 128 GB. They are not comparable with times measured here.
"""

import math

from benchmarks.records import Problem

CREDIT = (
    "The paper's seconds are those that Jiang, Cheng, Pan and Shen published for their own instances, "
    "from MATLAB and MOSEK on an 18-core machine."
)

_NETWORKS = (4, 25), (5, 20), (5, 40), (8, 25), (10, 40), (20, 30), (20, 40)
_GRIDS = {
    ("newsvendor", 2): [Problem("newsvendor", (m,)) for m in (100, 200, 400, 800, 1200, 1600, 2000)],
    **{("transport", K): [Problem("transport", (*size, K)) for size in _NETWORKS] for K in (5, 10, 15)},
}
PAPER_ROWS = [problem for grid in _GRIDS.values() for problem in grid]

# In the order of the grid. A row stops where the method passed the authors' limit of two hours.
_SECONDS: dict[tuple[str, int], dict[str, tuple[float, ...]]] = {
    ("newsvendor", 2): {
        "mosek": (13.02, 363.54),
        "low-rank": (0.26, 0.8, 5.46, 47.34, 110.33, 309.0, 825.62),
        "admm-lower K": (0.77, 0.78, 0.83, 0.85, 1.13, 2.01, 2.54),
        "admm-revisited K": (1.95, 2.6, 4.33, 9.75, 20.83, 38.36, 56.68),
        "admm-upper K": (1.95, 2.6, 4.33, 9.75, 20.83, 38.36, 56.68),
        "pca-lower 80%": (5.05, 120.72, 3348.0),
        "pca-upper 80%": (7.77, 155.39, 4793.72),
        "pca-lower 60%": (1.44, 28.73, 785.63),
        "pca-upper 60%": (2.29, 44.28, 1196.98),
        "pca-lower 40%": (0.39, 5.21, 125.43, 3351.0),
        "pca-upper 40%": (0.57, 8.03, 177.96, 5237.4),
        "pca-lower 20%": (0.15, 0.43, 6.49, 136.97, 971.6, 3546.3),
        "pca-upper 20%": (0.17, 0.6, 9.25, 203.97, 1340.46, 4940.28),
        "pca-lower K": (0.11, 0.12, 0.13, 0.2, 0.26, 0.36, 0.5),
        "pca-upper K": (0.13, 0.14, 0.16, 0.22, 0.32, 0.46, 0.6),
    },
    ("transport", 5): {
        "mosek": (56.04, 70.1, 1524.45, 1612.68),
        "low-rank": (14.87, 15.28, 44.82, 41.34, 192.21, 710.28, 1678.21),
        "admm-lower K": (4.03, 3.63, 6.01, 4.82, 12.41, 25.03, 57.79),
        "admm-revisited K": (5.42, 5.36, 22.4, 20.86, 123.64, 330.29, 665.43),
        "admm-upper K": (5.48, 5.32, 22.41, 20.86, 123.48, 329.95, 665.35),
        "pca-lower 80%": (23.41, 27.68, 589.74, 625.65),
        "pca-upper 80%": (29.33, 31.2, 657.78, 639.09),
        "pca-lower 60%": (8.54, 8.41, 143.6, 115.54, 3087.98),
        "pca-upper 60%": (9.04, 8.88, 158.95, 152.21, 3484.45),
        "pca-lower 40%": (2.18, 2.11, 30.8, 23.44, 512.53, 3004.06),
        "pca-upper 40%": (2.61, 2.37, 37.08, 30.6, 633.0, 3149.11),
        "pca-lower 20%": (0.74, 0.69, 6.21, 5.59, 38.03, 205.25, 741.71),
        "pca-upper 20%": (1.11, 1.01, 7.31, 6.26, 64.54, 276.63, 883.55),
        "pca-lower K": (0.38, 0.36, 0.52, 0.45, 0.66, 0.79, 1.0),
        "pca-upper K": (0.78, 0.72, 2.35, 2.08, 10.41, 27.98, 68.39),
        "admm-lower K-2": (2.86, 2.81, 4.87, 4.32, 15.16, 27.51, 57.45),
        "admm-revisited K-2": (13.53, 14.19, 43.93, 57.79, 205.99, 442.26, 1092.43),
        "admm-upper K-2": (6.03, 5.6, 22.31, 20.53, 122.04, 332.1, 660.08),
        "admm-lower K+2": (3.56, 4.29, 5.39, 5.7, 19.27, 22.89, 58.38),
        "admm-upper K+2": (5.62, 5.48, 22.42, 21.24, 121.61, 330.94, 660.85),
    },
    ("transport", 10): {
        "mosek": (115.52, 103.52, 2866.54, 2857.47),
        "low-rank": (17.67, 18.41, 56.22, 54.17, 227.71, 929.0, 1907.28),
        "admm-lower K": (6.65, 6.41, 11.11, 10.31, 31.42, 61.41, 131.1),
        "admm-revisited K": (11.22, 10.65, 40.34, 32.95, 122.54, 342.8, 748.11),
        "admm-upper K": (11.14, 10.69, 40.28, 32.92, 122.48, 344.1, 747.9),
        "pca-lower 80%": (52.31, 50.48, 1101.61, 979.9),
        "pca-upper 80%": (58.12, 58.88, 1392.67, 1364.82),
        "pca-lower 60%": (14.48, 15.54, 270.8, 240.4, 4182.33),
        "pca-upper 60%": (19.64, 20.83, 455.0, 440.12, 4582.31),
        "pca-lower 40%": (4.19, 4.04, 53.67, 45.22, 831.61, 4312.63),
        "pca-upper 40%": (6.19, 5.96, 94.74, 97.7, 931.48, 4792.1),
        "pca-lower 20%": (2.26, 1.91, 7.72, 7.02, 52.34, 361.81, 1038.72),
        "pca-upper 20%": (3.83, 3.52, 18.7, 18.07, 71.38, 428.93, 1391.25),
        "pca-lower K": (0.83, 0.76, 1.19, 1.0, 2.01, 1.95, 2.54),
        "pca-upper K": (1.93, 1.81, 7.12, 5.97, 21.15, 43.62, 79.15),
        "admm-lower K-2": (6.26, 5.75, 9.8, 8.87, 29.94, 54.71, 133.58),
        "admm-revisited K-2": (13.03, 12.91, 53.84, 35.92, 205.07, 593.38, 1334.02),
        "admm-upper K-2": (10.31, 10.23, 39.26, 31.59, 119.58, 339.84, 755.18),
        "admm-lower K+2": (8.89, 7.9, 11.78, 13.44, 32.16, 63.96, 122.91),
        "admm-upper K+2": (11.71, 11.55, 38.59, 29.68, 123.4, 346.68, 761.21),
    },
    ("transport", 15): {
        "mosek": (154.22, 159.12, 4004.18, 4099.14),
        "low-rank": (21.73, 28.14, 74.2, 62.18, 331.01, 1124.41, 2271.82),
        "admm-lower K": (13.92, 16.56, 22.11, 26.16, 43.02, 80.51, 168.9),
        "admm-revisited K": (22.6, 21.45, 77.18, 63.99, 241.03, 689.24, 1550.21),
        "admm-upper K": (22.61, 21.44, 76.99, 64.08, 149.21, 401.63, 878.68),
        "pca-lower 80%": (68.31, 69.22, 1439.48, 1428.65),
        "pca-upper 80%": (79.55, 80.2, 2120.31, 2146.05),
        "pca-lower 60%": (22.5, 25.11, 411.27, 398.64),
        "pca-upper 60%": (33.28, 38.11, 658.16, 624.21),
        "pca-lower 40%": (6.61, 8.53, 81.2, 80.88, 1553.12),
        "pca-upper 40%": (10.21, 12.37, 137.98, 155.84, 2296.17),
        "pca-lower 20%": (4.74, 4.98, 13.21, 14.2, 81.28, 375.81, 1671.21),
        "pca-upper 20%": (9.24, 8.19, 27.26, 28.79, 124.04, 496.38, 2517.39),
        "pca-lower K": (1.91, 2.07, 2.52, 2.73, 4.25, 4.87, 6.27),
        "pca-upper K": (4.74, 5.12, 12.86, 12.92, 23.16, 48.21, 95.72),
        "admm-lower K-2": (11.12, 11.1, 18.0, 24.05, 31.32, 71.04, 142.88),
        "admm-revisited K-2": (26.19, 25.91, 97.35, 68.99, 213.44, 641.74, 1451.8),
        "admm-upper K-2": (19.46, 19.15, 71.71, 50.62, 128.92, 367.33, 833.81),
        "admm-lower K+2": (18.1, 21.04, 28.81, 32.61, 52.71, 84.1, 188.21),
        "admm-upper K+2": (26.83, 27.84, 84.7, 63.17, 161.79, 447.03, 926.33),
    },
}


def published_seconds(problem: Problem, label: str) -> float | None:
    """Infinite past two hours, and None for what the paper did not run."""
    key = problem.family, problem.pieces
    if problem not in PAPER_ROWS or label not in _SECONDS[key]:
        return None
    row, place = _SECONDS[key][label], _GRIDS[key].index(problem)
    return row[place] if place < len(row) else math.inf
