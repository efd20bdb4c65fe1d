"""`python -m torchcs`, which is also how torchrun starts it."""

import sys

from torchcs.cli import main

if __name__ == "__main__":
    sys.exit(main())
