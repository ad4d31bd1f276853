"""`python -m flowsheet_cli`."""

import sys

from flowsheet_cli import main

if __name__ == "__main__":
    sys.exit(main())
