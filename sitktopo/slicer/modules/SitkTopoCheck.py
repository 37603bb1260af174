#!/usr/bin/env python-real
"""Prove that a transform does not fold as Slicer applies it."""

import sys

from sitktopo.slicer.scripted import run

if __name__ == "__main__":
    sys.exit(run("check", sys.argv[1:]))
