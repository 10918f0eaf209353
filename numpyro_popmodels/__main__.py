"""`python -m numpyro_popmodels` is the `popmodels` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
