"""`python -m jaxcone` is the `jaxcone` command."""

import sys

from jaxcone.cli import main

if __name__ == "__main__":
    sys.exit(main())
