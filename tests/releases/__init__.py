"""What each release wrote and offered, in a folder that `record.py` made and nobody edits."""

from pathlib import Path

HOME = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HOME.glob("*/surface.json"))
