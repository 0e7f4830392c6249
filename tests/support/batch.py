"""The 134 plants of the Åström–Hägglund batch: see tests/reference/README.md."""

import json
from pathlib import Path


def batch():
    """Each plant with its best PI, and that loop's margins."""
    return json.loads((Path(__file__).parents[1] / "reference/batch.json").read_text())
