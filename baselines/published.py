"""What Chen, Marussy, Semeráth, Mussbacher and Varró published. Shown beside our figures, and never used for one."""

# The paper's own numbers, by the keys of our tables and plots.
TABLES = {"datasets": 2, "uncertainty_regions": 2, "lower_bounds": 3, "training": 4}
FIGURES = {"uncertainty_regions": 4, "runtime": 5, "collective": 6}

BUDGETS = (1, *range(5, 51, 5))  # of its uncertainty regions
_LOWER_BUDGETS = (1, 10, 20, 30)
_LOWER = {
    "citeseer": {
        "interval": (75.75, 2.14, 0.03, 0.0),
        "dual": (86.9, 21.38, 3.32, 0.94),
        "poly-topk": (86.96, 21.56, 3.41, 0.97),
        "poly-max": (86.96, 18.72, 2.14, 0.63),
    },
    "cora_ml": {
        "interval": (86.38, 13.72, 1.27, 0.13),
        "dual": (93.69, 55.03, 26.61, 11.22),
        "poly-topk": (93.69, 55.16, 27.15, 11.45),
        "poly-max": (93.69, 51.39, 19.6, 5.84),
    },
    "pubmed": {
        "interval": (73.65, 2.23, 0.06, 0.01),
        "dual": (84.97, 12.94, 4.22, 1.66),
        "poly-topk": (85.32, 13.6, 4.7, 1.97),
        "poly-max": (85.32, 9.24, 1.85, 0.44),
    },
}


def _lower_bounds() -> dict[tuple[str, str, int], float]:
    bounds = {}
    for graph, rows in _LOWER.items():
        for method, percentages in rows.items():
            # The paper has one row for both forms of Dual.
            verifiers = ("dual-o", "dual-f") if method == "dual" else (method,)
            for verifier in verifiers:
                for budget, percentage in zip(_LOWER_BUDGETS, percentages, strict=True):
                    bounds[graph, verifier, budget] = percentage
    return bounds


# Percent of nodes certified, by (graph, verifier, global budget).
LOWER_BOUNDS = _lower_bounds()

# The area of the uncertainty region over BUDGETS, by graph and verifier.
REGIONS = {
    "citeseer": {"dual-o": 3.32, "dual-f": 1.81, "poly-topk": 1.79, "poly-max": 2.24},
    "cora_ml": {"dual-o": 6.24, "dual-f": 4.51, "poly-topk": 4.42, "poly-max": 6.50},
    "pubmed": {"dual-o": 9.60, "dual-f": 5.81, "poly-topk": 5.93, "poly-max": 6.65},
}

# Share certified collectively by Poly-TopK under deletions, by graph and budget: the data behind the paper's figure.
COLLECTIVE_DELETIONS = {
    "citeseer": {20: 0.9746, 100: 0.9173, 500: 0.7539, 1000: 0.6395},
    "cora_ml": {20: 0.8928, 100: 0.6497, 500: 0.3883, 1000: 0.2661},
    "pubmed": {20: 0.7974, 100: 0.5660, 500: 0.2687, 1000: 0.1425},
}

# The seeds in the authors' training code. They choose the labelled nodes, and so are part of the setup.
SEEDS = (61253, 3407, 20230215, 123, 223429)

# (LB@12, test accuracy) in percent, by recipe and by graph; "-u" trains on unlabelled nodes too.
_TRAINING_COLUMNS = ("citeseer", "citeseer-u", "cora_ml", "cora_ml-u", "pubmed", "pubmed-u")
_TRAINING = {
    "ce": ((25.51, 69.53), None, (60.83, 83.59), None, (23.09, 84.49), None),
    "dual-hinge": ((51.40, 68.92), (77.78, 70.31), (74.60, 83.01), (91.70, 82.75), (81.08, 83.63), (81.73, 83.62)),
    "poly-hinge": ((50.55, 68.86), (77.88, 68.8), (74.70, 83.11), (91.15, 82.92), (80.44, 83.19), (81.52, 83.4)),
    "dual-bce": ((54.81, 69.59), (76.24, 69.95), (76.48, 83.09), (90.57, 82.83), (79.65, 83.33), (79.66, 83.23)),
    "poly-bce": ((53.53, 69.30), (75.68, 69.83), (76.54, 83.33), (90.08, 82.8), (79.88, 83.46), (79.8, 83.38)),
}
TRAINING = {
    (column, recipe): cell
    for recipe, cells in _TRAINING.items()
    for column, cell in zip(_TRAINING_COLUMNS, cells, strict=True)
    if cell
}
