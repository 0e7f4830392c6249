"""`margintune analyze` on the files in ../shared/cases whose names or layout mislead."""

import json

import pytest

from tests.support.shared import shared_file

COOLER, HOT_END = (-0.3, 150, 6), (400, 150, 6)


@pytest.mark.parametrize(
    ("name", "options", "plant"),
    [
        ("bystander.csv", [], (1.5, 600, 8)),
        ("countdown.csv", [], COOLER),
        ("indented.tsv", [], COOLER),
        ("indented.tsv", ["--pv", 2, "--output", 3, "--dt", 1], COOLER),
        ("printer.log", [], HOT_END),
        ("heater_test.txt", [], HOT_END),
    ],
)
def test_the_true_plant_is_found(cli, name, options, plant):
    outcome = cli("analyze", shared_file(f"cases/{name}"), *options, "--json")
    assert outcome.status == 0, outcome.err
    found = json.loads(outcome.out)["model"]["fopdt"]
    assert (found["gain"], found["tau"], found["delay"]) == pytest.approx(plant, rel=0.1)
