"""``python -m mixpyro`` is the command line."""

import sys

from mixpyro._cli import main

if __name__ == "__main__":
    sys.exit(main())
