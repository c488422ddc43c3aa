"""``python -m sphere_dk`` is the ``sphere-dk`` command."""

import sys

from sphere_dk.cli import main

if __name__ == "__main__":
    sys.exit(main())
