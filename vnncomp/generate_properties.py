#!/usr/bin/env python3
"""VNN-COMP's entry point: `generate_properties.py SEED` writes the benchmark into the current folder.

Further options go to `gcnbench competition`, which `pip install -r requirements.txt` installs.
"""

import sys

from gcnbench.cli import main

if __name__ == "__main__":
    main(["competition", "--out", ".", *sys.argv[1:]])
