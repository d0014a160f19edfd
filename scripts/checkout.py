"""Importing this puts the checkout on the path, for the problems in `tests/cases`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
