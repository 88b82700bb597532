"""``python -m mixpyro`` is the command line."""

import sys

from mixpyro.cli import main

if __name__ == "__main__":
    sys.exit(main())
