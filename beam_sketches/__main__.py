"""``python -m beam_sketches`` is the beam-sketches command."""

import sys

from beam_sketches.cli import main

if __name__ == "__main__":
    sys.exit(main())
