"""``python -m mdr_bench``."""

import sys

from mdr_bench.cli import main

if __name__ == "__main__":
    sys.exit(main())
