import sys

from mralp.cli import main

if __name__ == "__main__":
    sys.exit(main())
