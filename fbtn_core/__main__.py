"""``python -m fbtn_core`` is the ``fbtn`` command."""

import sys

from fbtn_core.cli import main

sys.exit(main())
