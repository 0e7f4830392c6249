"""Prints what `make test-lowest` installs: each dependency at its lower bound, and the tools."""

import re
import tomllib
from itertools import chain
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
LINTERS = ("import-linter", "mypy", "ruff", "types-")  # their own needs would raise our bounds


def lowest_versions():
    project = SETTINGS["project"]
    for line in chain(project["dependencies"], *project["optional-dependencies"].values()):
        if not line.startswith(f"{project['name']}["):
            bound = re.match(r"([\w-]+)>=([\d.]+)", line)
            assert bound, f"{line} has no lower bound"
            yield f"{bound[1]}=={bound[2]}"


if __name__ == "__main__":
    tools = SETTINGS["dependency-groups"]["development"]
    print(*lowest_versions(), *(tool for tool in tools if not tool.startswith(LINTERS)), sep="\n")
