"""The bounds in pyproject.toml."""

import re
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement

from tests.support.lowest import SETTINGS, lowest_versions

LOCK = Path(__file__).parents[1] / "requirements-dev.lock"


def test_every_dependency_has_a_lower_bound_that_the_tested_version_meets():
    for pin in lowest_versions():
        name, bound = pin.split("==")
        assert version(name) in Requirement(f"{name}>={bound}").specifier


def test_no_paho_is_allowed_beyond_the_minor_version_in_the_lock():
    [paho] = (line for line in SETTINGS["project"]["dependencies"] if line.startswith("paho"))
    major, minor = map(int, re.search(r"paho-mqtt==(\d+)\.(\d+)", LOCK.read_text()).groups())
    assert f"{major}.{minor}" in Requirement(paho).specifier
    assert f"{major}.{minor + 1}" not in Requirement(paho).specifier
