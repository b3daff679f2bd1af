#!/usr/bin/env python3
"""VNN-COMP's entry point for the box form. The platform gives only the seed, so `--box` needs a folder of its own."""

import sys

from gcnbench.cli import main

if __name__ == "__main__":
    main(["competition", "--box", "--out", ".", *sys.argv[1:]])
