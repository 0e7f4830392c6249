"""The columns and the order of the rows, held against the data."""

import numpy as np
import pytest

from margintune.errors import InvalidInput
from tests.logs.clean import said
from tests.logs.experiments import CLOSED, OPEN, experiment, is_read_rightly, table
from tests.support.records import gaussian

SEEDS = (1, 2)


def loop(truth, **names):
    """The experiment's columns under other names. A setpoint keeps its own."""
    setpoint = {"setpoint": truth["setpoint"]} if "setpoint" in truth else {}
    return {name: truth[role] for name, role in names.items()} | setpoint


def usual(truth):
    return loop(truth, temp="pv", output="output")


@pytest.mark.parametrize("load", [0.0, 0.1])
@pytest.mark.parametrize("kind", [*OPEN, *CLOSED, "loads"])
def test_a_sound_log_is_read_without_a_word(read, kind, load):
    truth = experiment(kind, 0, load=load)
    log = read(table(**usual(truth), aux=truth["room"]), dt=1.0)
    assert is_read_rightly(log, truth)
    assert log.notes == ()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", CLOSED)
def test_the_column_that_follows_the_setpoint_is_the_measurement(read, kind, seed):
    truth = experiment(kind, seed)
    log = read(table(**loop(truth, time="time", probe_c="room", x="pv", output="output")))
    assert is_read_rightly(log, truth)
    assert "column 3 'x' follows the setpoint, and column 2 'probe_c' does not" in said(log)


def test_a_historians_tags_are_checked_too(read):
    truth = experiment("warm-up", 0)
    tags = loop(truth, probe_c="room", x="pv", output="output")
    rows = [f"{k},{tag},{value}" for tag, values in tags.items() for k, value in enumerate(values)]
    assert is_read_rightly(read(["time,tag,value", *rows]), truth)


def test_two_columns_that_follow_the_setpoint_are_asked_about(read):
    truth = experiment("warm-up", 0)
    columns = loop(truth, time="time", probe_c="room", a="pv", output="output")
    with pytest.raises(InvalidInput, match=r"may be meant too.* --pv 2 to go by the names"):
        read(table(**columns, b=truth["pv"] + 0.01))


@pytest.mark.parametrize("kind", OPEN)
def test_a_room_sensor_at_an_unused_setpoint_is_not_the_measurement(read, kind):
    truth = experiment(kind, 0)
    idle = {"setpoint": np.full(600, 21.0), "aux": 21.0 + gaussian(600, 0.05)}
    assert is_read_rightly(read(table(time=truth["time"], **usual(truth), **idle)), truth)


def test_without_a_setpoint_a_measurement_that_does_not_answer_is_asked_about(read):
    truth = experiment("binary", 0)
    text = table(probe_c=21.0 + gaussian(600, 0.05), x=truth["pv"], output=truth["output"])
    with pytest.raises(InvalidInput, match="Give --pv 2 to go by the data"):
        read(text, dt=1.0)


def test_without_a_setpoint_input_rivals_a_name_that_only_hints(read):
    columns = loop(experiment("steps", 0), time="time", dht_c="room", input="pv", output="output")
    with pytest.raises(InvalidInput, match="Give --pv 3 to go by the data"):
        read(table(**columns))


def test_an_output_that_drives_nothing_is_doubted(read):
    truth = experiment("binary", 0)
    columns = {"temp": truth["pv"], "output": 50.0 + gaussian(600, 1.0)}
    with pytest.raises(InvalidInput, match="Give --output 3 to go by the data"):
        read(table(**columns, relay=truth["output"]), dt=1.0)
    log = read(table(**columns, x=truth["output"]), dt=1.0)
    assert "the measurement answers column 3 'x'" in said(log)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [*OPEN, *CLOSED])
def test_swapped_names_are_put_right(read, kind, seed):
    truth = experiment(kind, seed)
    log = read(table(**loop(truth, time="time", temp="output", output="pv")))
    assert is_read_rightly(log, truth)
    assert "against their names" in said(log)


def test_a_coarse_sensor_under_control_is_not_taken_for_an_output(read):
    pv = 50.0 + 0.25 * np.round(gaussian(600, 0.6, 0.95))
    truth = {"pv": pv, "output": 40.0 + 2.0 * (50.0 - pv) + 0.5 * np.cumsum(50.0 - pv)}
    log = read(table(setpoint=np.full(600, 50.0), **usual(truth)), dt=1.0)
    assert is_read_rightly(log, truth)


def test_swapped_names_of_a_closed_loop_without_its_setpoint_are_asked_about(read):
    truth = experiment("setpoint steps", 0)
    with pytest.raises(InvalidInput, match="Give --pv 3 --output 2 to go by the data"):
        read(table(time=truth["time"], temp=truth["output"], output=truth["pv"]))


@pytest.mark.parametrize(
    ("kind", "options", "right"),
    [
        ("warm-up", {"pv": "c"}, "--pv 2"),
        ("steps", {"pv": "b", "output": "a"}, "--pv 2 --output 3"),
    ],
)
def test_columns_that_the_user_names_are_kept_with_a_warning(read, kind, options, right):
    truth = experiment(kind, 0)
    columns = loop(truth, time="time", a="pv", b="output", c="room")
    log = read(table(**columns), **{"output": "b"} | options)
    assert np.array_equal(log.record.pv, columns[options["pv"]])
    assert f"If {right} is right" in said(log)


def test_a_setpoint_that_nothing_follows_is_named(read):
    truth = experiment("setpoint steps", 0)
    columns = usual(truth) | {"setpoint": truth["setpoint"] + 500}
    assert "away from the setpoint" in said(read(table(**columns), dt=1.0))


@pytest.mark.parametrize("kind", OPEN)
@pytest.mark.parametrize("name", ["time_left", "remaining (s)", "time"])
def test_a_time_that_counts_down_is_told_from_the_newest_row_first(read, name, kind):
    truth = experiment(kind, 0)
    log = read(table(**{name: 900 - truth["time"]}, **usual(truth)))
    assert is_read_rightly(log, truth)
    assert np.array_equal(log.record.time, truth["time"])
    assert "counting down" in said(log)
    assert is_read_rightly(read(table(order=-1, **{name: truth["time"]}, **usual(truth))), truth)


def test_a_countdown_on_a_clock_and_its_stretches(read):
    truth = experiment("binary", 0)
    clock = [f"0:{left // 60:02}:{left % 60:02}" for left in range(900, 300, -1)]
    assert is_read_rightly(read(table(remaining=clock, **usual(truth))), truth)
    log = read(table(time_left=900 - truth["time"], **usual(truth)), start="800", end="5min")
    assert np.array_equal(log.record.pv, truth["pv"][100:301])


def test_a_time_that_counts_up_goes_before_one_that_counts_down(read):
    truth = experiment("step", 0)
    log = read(table(seconds_left=900 - truth["time"], time=truth["time"], **usual(truth)))
    assert (log.columns["time"], log.notes) == ("column 2 'time', in s", ())


def test_a_direction_that_the_data_cannot_show_is_asked_for(read):
    """Read backwards, an integrator under a square wave is one of the opposite sign."""
    output = np.arange(600) // 50 % 2
    truth = {"pv": np.cumsum(2 * output - 1), "output": output}
    text = table(time=900 - np.arange(600), **usual(truth))
    with pytest.raises(InvalidInput, match="--row-order oldest-first or"):
        read(text)
    assert is_read_rightly(read(text, row_order="oldest-first"), truth)
    assert np.array_equal(read(text, row_order="newest-first").record.pv, truth["pv"][::-1])


def test_a_row_order_against_the_data_is_kept_with_a_warning(read):
    truth = experiment("binary", 0)
    log = read(table(time=truth["time"], **usual(truth)), row_order="newest-first")
    assert np.array_equal(log.record.pv, truth["pv"][::-1])
    assert "moves before the output" in said(log)


def test_a_log_without_times_that_runs_backwards_is_asked_about(read):
    truth = experiment("binary", 0)
    text = table(order=-1, **usual(truth))
    with pytest.raises(InvalidInput, match="as if the newest row came first"):
        read(text, dt=1.0)
    assert is_read_rightly(read(text, dt=1.0, row_order="newest-first"), truth)


@pytest.mark.parametrize(
    "falling", [np.linspace(12.6, 11.9, 600), 20.0 - np.arange(600) % 3], ids=["steady", "in turns"]
)
def test_dt_does_not_reverse_a_log_for_a_column_that_is_no_time(read, falling):
    truth = experiment("binary", 0)
    assert is_read_rightly(read(table(time=falling, **usual(truth)), dt=1.0), truth)


def test_a_quick_plant_in_a_long_log_shows_its_direction(read):
    truth = {name: np.tile(values, 40) for name, values in experiment("binary", 0).items()}
    text = table(time=np.arange(24_000, 0, -1), **usual(truth))
    assert is_read_rightly(read(text), truth)
