#!/usr/bin/env python-real
"""Register two volumes with a transform that is proved not to fold."""

import sys

from sitktopo.slicer.scripted import run

if __name__ == "__main__":
    sys.exit(run("register", sys.argv[1:]))
