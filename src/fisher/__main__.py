"""``python -m fisher`` is ``fisher-vi``."""

import sys

from fisher.cli import main

if __name__ == "__main__":
    sys.exit(main())
