"""Klipper's log and its calibration file, written for a heater that SciPy simulates."""

from functools import cache

import numpy as np
import pytest

from margintune.errors import InvalidInput
from margintune.plant import Plant
from tests.logs.clean import said
from tests.support.records import gaussian
from tests.support.scipy_loop import SampledPlant

START = "Start printer at Mon Jan  5 10:00:00 2026 (1767607200.0 31.4)"
CONFIGURATION = [START, *(f"points{k} = 0.01, {k}, 0.03\nmin_temp = 0" for k in range(1500))]
IDLE = "target=0 temp=23.0 pwm=0.000"


@cache
def heating(seed=0, target=190, rows=300):
    """Rows of target, temperature and power, under on/off control from cold."""
    plant, result = SampledPlant(Plant([400.0], [150.0, 1.0], 6.0), 1.0, 23.0), []
    for k, noise in enumerate(gaussian(rows, 0.1, seed=seed)):
        wanted, temperature = target * (k >= 10), round(plant.pv + noise, 1)
        result.append((wanted, temperature, float(temperature < wanted)))
        plant.step(result[-1][2])
    return np.array(result)


def stats(start=500.0, **heaters):
    lines = []
    for k, rows in enumerate(zip(*heaters.values(), strict=True)):
        shown = dict.fromkeys(["heater_bed", "extruder", "extruder1", "chamber"], IDLE) | {
            name: "target={:.0f} temp={:.1f} pwm={:.3f}".format(*row)
            for name, row in zip(heaters, rows, strict=True)
        }
        lines.append(
            f"Stats {start + k:.1f}: gcodein=0  mcu: mcu_awake=0.002 freq=7200{k} "
            f"EBB: mcu_awake=0.001 freq=64000000 pi: temp={45 + k % 3}.0 {'sd_pos=7 ' * (k % 2)}"
            + " ".join(f"{name}: {values}" for name, values in shown.items())
            + f" sysload=0.1 print_time={900 - k}.000"
        )
    return lines


def assert_heater(log, rows):
    assert np.diff(log.record.time) == pytest.approx(np.ones(len(rows) - 1))
    assert np.array_equal(np.column_stack([log.record.pv, log.record.output]), rows[:, 1:])


@pytest.mark.parametrize("name", ["heater_bed", "extruder", "extruder1", "chamber"])
def test_the_heater_that_moves_is_read_from_among_other_lines(read, name):
    lines = stats(**{name: heating()})
    log = read([*CONFIGURATION, *lines[:99], "probe at 1.000,2.000 is z=0.1", *lines[99:]])
    assert_heater(log, heating())
    assert np.array_equal(log.record.setpoint, heating()[:, 0])
    assert (log.columns["pv"], log.notes) == (f"column 3 '{name}.temp'", ())


@pytest.mark.parametrize(
    "options",
    [
        {"pv": "chamber"},
        {"pv": "heater_generic chamber"},
        {"output": "chamber.pwm"},
        {"pv": "Chamber.temp", "output": "chamber", "setpoint": "none"},
    ],
)
def test_of_several_heaters_that_move_one_must_be_chosen(read, options):
    text = stats(extruder=heating(), chamber=heating(1, 60))
    with pytest.raises(InvalidInput, match="--pv: 'extruder', 'chamber'"):
        read(text)
    assert_heater(read(text, **options), heating(1, 60))


def test_another_sensor_may_be_the_measurement(read):
    record = read(stats(extruder=heating()), pv="temperature_sensor pi").record
    assert (record.pv[:3].tolist(), record.setpoint) == ([45, 46, 47], None)


@pytest.mark.parametrize("start", [20.0, 5000.0], ids=["reboot", "pause"])
def test_of_several_runs_the_liveliest_is_read_and_lines_select_another(read, start):
    text = [*stats(extruder=heating(1, 60)), *stats(start, extruder=heating())]
    log = read(text)
    assert_heater(log, heating())
    assert "--lines selects another: 1-300" in said(log)
    assert_heater(read(text, lines=(1, 300)), heating(1, 60))


def test_samples_before_the_first_reading_and_after_a_shutdown_are_left_out(read):
    lines = stats(extruder=np.vstack([[0, 0, 0], heating()]))
    log = read([*lines[:201], "Transition to shutdown state: ADC out of range", *lines[201:]])
    assert_heater(log, heating()[:200])
    assert "100 samples after a shutdown" in said(log)


@pytest.mark.parametrize("cut", ["pwm=", "temp=1", "extruder"])
def test_a_last_line_that_is_cut_is_passed_over(read, cut):
    *lines, last = stats(extruder=heating())
    last = last[: last.index(cut, last.index("extruder")) + len(cut)]
    assert_heater(read([*lines, last]), heating()[:-1])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (CONFIGURATION, {}, "no `Stats` line with a heater"),
        (stats(extruder=heating()[:9]), {}, "No heater's power changes"),
        (stats(extruder=heating()), {"pv": "heater_bed"}, "'heater_bed' never changes"),
        (stats(extruder=heating()), {"pv": "nozzle"}, "'nozzle' is not among .*'extruder'"),
        (["pwm: 1.000 1.000", "pwm: 2.000 0.000"], {}, "and the readings after them"),
    ],
)
def test_a_file_without_the_heater_is_refused_with_the_cause(read, text, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(text, **options)


def calibration(lateness=0.0):
    _, temperature, power = heating().T
    switches = np.flatnonzero(np.diff(power, prepend=0.0))
    return [
        *(f"pwm: {500 + k + lateness:.3f} {power[k]:.3f}" for k in switches),
        *(f"{500 + k:.3f} {value:.3f}" for k, value in enumerate(temperature)),
    ]


@pytest.mark.parametrize("lateness", [0.0, 0.001])
def test_the_calibration_files_switches_are_put_beside_its_readings(read, lateness):
    log = read(calibration(lateness))
    assert_heater(log, heating())
    assert log.notes == ()


def test_a_switch_between_readings_keeps_its_time(read):
    assert read(calibration(0.4)).record.output[9:12] == pytest.approx([0, 0.6, 1])
