#!/usr/bin/env python-real
"""Find the nearest transform that does not fold as Slicer applies it."""

import sys

from sitktopo.slicer.scripted import run

if __name__ == "__main__":
    sys.exit(run("correct", sys.argv[1:]))
