import math

import pytest
import simple_pid

from margintune.errors import InvalidInput, Refused
from margintune.gainforms import PRESETS, paste, preset_form
from margintune.pid import PID

C0 = PID(0.3, 40.0)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("esphome", "control_parameters:\n  kp: 0.3\n  ki: 0.0075\n  kd: 0"),
        ("tasmota", "Backlog PidPb 3.33; PidTi 40; PidTd 0"),
        ("simple-pid", "pid.tunings = (0.3, 0.0075, 0)"),
        ("arduino", "pid.SetTunings(76.5, 1.9125, 0);"),
        ("klipper", "control: pid\npid_Kp: 76.5\npid_Ki: 1.9125\npid_Kd: 0"),
        ("marlin", "M301 P76.5 I1.9125 D0"),
    ],
)
def test_firmware_presets(name, text):
    assert paste(name, C0).text == text


def test_pide_counts_in_percent_of_span_and_minutes():
    assert paste("pide-dependent", C0, span=100).values == {"kc": 30, "ti": 0.666667, "td": 0}
    assert paste("pide-independent", C0, span=100).values == {"kp": 30, "ki": 45, "kd": 0}
    assert paste("pide-independent", C0, span=50).values["kp"] == 15
    with pytest.raises(InvalidInput, match="span"):
        preset_form("pide-dependent")


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_holds_the_gains_that_it_is_given(name):
    held = paste(name, PID(0.3, 40.0, 5.0, 0.5), span=200.0).pid
    assert (held.kc, held.ti, held.td) == pytest.approx((0.3, 40.0, 5.0), rel=2e-3)


def test_the_pasted_line_gives_simple_pid_the_intended_law():
    pid = simple_pid.PID(sample_time=None)
    exec(paste("simple-pid", PID(2.0, 5.0, 0.5)).text, {"pid": pid})
    for step in range(3001):
        out = pid(math.sin(step / 1000), dt=0.001)
    assert out == pytest.approx(-2 * (math.sin(3) + (1 - math.cos(3)) / 5 + math.cos(3) / 2), 1e-2)


def test_a_log_in_percent_is_not_taken_for_fractions():
    with pytest.raises(Refused, match="--full-output"):
        paste("klipper", PID(30, 40), largest_output=62.0)
    assert paste("klipper", PID(30, 40), largest_output=62.0, full_output=100).values["kp"] == 76.5


def test_a_cooler_gets_the_reverse_switch_or_a_refusal():
    gains = paste("arduino", PID(-0.3, 40))
    assert gains.values["kp"] == 76.5
    assert "(REVERSE) before SetTunings" in gains.notes[-1]
    with pytest.raises(Refused, match="negative"):
        paste("tasmota", PID(-0.3, 40))


@pytest.mark.parametrize(
    ("name", "remedy"), [("marlin", "M500"), ("tasmota", "PID_PROPBAND"), ("esphome", "YAML")]
)
def test_a_device_that_forgets_gains_is_named_with_its_remedy(name, remedy):
    assert any("lost at a restart" in note and remedy in note for note in paste(name, C0).notes)
    assert preset_form(name).volatile


def test_a_plain_form_says_nothing_of_restarts():
    assert paste("parallel", C0).notes == []


def test_tasmota_is_never_given_an_integral_time_of_zero():
    with pytest.raises(Refused, match="ti is 0"):
        paste("tasmota", PID(0.3, None, 2.0))


def test_small_gains_have_no_exponent():
    assert paste("marlin", PID(1e-5, 1000)).text == "M301 P0.00255 I0.00000255 D0"


def test_another_filter_than_the_designed_one_is_mentioned():
    assert "filter of 2 s, not 0.6 s" in paste("tasmota", PID(0.3, 40, 6, 0.6)).notes[-1]
