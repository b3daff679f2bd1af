"""The names of the files that runs and experiments write, and that reports read."""

RUN_MANIFEST = "run.json"
RESULTS = "results.csv"
RULINGS = "referee.csv"
TIMINGS = "runtime.csv"

COLLECTIVE_MANIFEST = "collective.json"
CURVE = "collective.csv"

PAPER_MANIFEST = "paper.json"
# The sub-folders of a paper folder.
EXACT_PART = "exact"
COLLECTIVE_PART = "collective"
TRAINING_PART = "training"
