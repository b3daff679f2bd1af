"""The names of the files that runs and experiments write, and that reports read."""

RUN_MANIFEST, RESULTS, RULINGS, TIMINGS = "run.json", "results.csv", "referee.csv", "runtime.csv"
COLLECTIVE_MANIFEST, CURVE = "collective.json", "collective.csv"
PAPER_MANIFEST = "paper.json"
# The sub-folders of a paper folder.
EXACT_PART, COLLECTIVE_PART, TRAINING_PART = "exact", "collective", "training"
