"""`python -m bayespar` is the command line."""

import sys

from bayespar.cli import main

if __name__ == "__main__":
    sys.exit(main())
