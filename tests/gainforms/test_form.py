import pytest
from hypothesis import given
from hypothesis import strategies as st

from margintune.errors import InvalidInput, MargintuneError, Refused
from margintune.gainforms import GainForm
from margintune.pid import PID

FORMS = [
    GainForm(),
    GainForm(time_unit="min", repeats=True, action="direct"),
    GainForm(kind="series"),
    GainForm(kind="series", time_unit="min", filter_ratio=0.1, span=250.0),
    GainForm(kind="parallel", time_unit="sample", sample_time=0.1, output_scale=2.0),
    GainForm(kind="parallel", filter_time=0.5, error_scale=1.8),
    GainForm(kind="parallel", reciprocal=("ki", "kd"), output_scale=255.0, time_unit="min"),
    GainForm(kind="band", full_output=100.0, span=400.0, filter_ratio=0.2),
]


def response(pid, s):
    return pid.kc * (1 + (1 / (pid.ti * s) if pid.ti else 0) + pid.td * s / (1 + pid.tf * s))


@pytest.mark.parametrize(
    ("form", "values", "law"),
    [
        (
            GainForm(kind="series", time_unit="min", filter_ratio=0.1),
            {"kc": 2, "ti": 3, "td": 0.5},
            lambda s: 2 * (1 + 1 / (180 * s)) * (1 + 30 * s) / (1 + 3 * s),
        ),
        (
            GainForm(kind="parallel", time_unit="sample", sample_time=0.1, output_scale=2),
            {"kp": 0.6, "ki": 0.0015, "kd": 12},
            lambda s: (0.6 + 0.0015 / (0.1 * s) + 12 * 0.1 * s) / 2,
        ),
        (
            GainForm(kind="parallel", reciprocal=("ki",), output_scale=255),
            {"kp": 10, "ki": 20},
            lambda s: (10 + 1 / (20 * s)) / 255,
        ),
        (  # a band of 5 % of 400 K moves the output by 100
            GainForm(kind="band", span=400, full_output=100, action="direct"),
            {"pb": 5, "ti": 60},
            lambda s: -100 / 20 * (1 + 1 / (60 * s)),
        ),
        (
            GainForm(time_unit="min", repeats=True, error_scale=1.8),
            {"kc": 1, "ti": 4},
            lambda s: 1.8 * (1 + 4 / (60 * s)),
        ),
    ],
)
def test_values_are_read_as_the_control_law_that_they_describe(form, values, law):
    for s in (0.001j, 0.03j, 2j):
        assert response(form.read(values), s) == pytest.approx(law(s))


@given(
    st.sampled_from(FORMS),
    st.floats(1e-3, 1e3) | st.floats(-1e3, -1e-3),
    st.none() | st.floats(20, 1e4),
    st.just(0.0) | st.floats(0.5, 3),
)
def test_gains_come_back_from_every_form_and_then_stay_put(form, kc, ti, td):
    held = form.realize(PID(kc, ti, td, td / 10))
    assert (held.kc, held.ki, held.td) == pytest.approx((kc, kc / ti if ti else 0, td), rel=1e-4)
    assert form.write(held) == pytest.approx(form.write(PID(kc, ti, td, td / 10)), rel=3e-5)


@given(st.sampled_from(FORMS), st.lists(st.floats(), min_size=4, max_size=4))
def test_any_numbers_give_gains_or_a_clear_error(form, numbers):
    try:
        assert isinstance(
            form.realize(form.read(dict(zip(form.names, numbers, strict=False)))), PID
        )
    except MargintuneError as error:
        message = str(error)
        assert any(name in message for name in (*form.names, "kc", "ti", "td", "tf", "gain", "Td"))


@pytest.mark.parametrize(
    ("form", "pid", "cause"),
    [
        (GainForm(kind="series"), PID(1, 10, 5), "no series form"),
        (GainForm(signed=False), PID(-1, 10), "needs direct action"),
        (GainForm(integral_off=False), PID(1), "no integral"),
        (GainForm(kind="parallel", decimals=2), PID(0.3, 400), "ki = 0.00075 would be rounded"),
        (GainForm(kind="band"), PID(0.0), "no proportional band"),
    ],
)
def test_gains_that_a_form_cannot_hold_are_refused(form, pid, cause):
    with pytest.raises(Refused, match=cause):
        form.write(pid)


@pytest.mark.parametrize(
    "settings",
    [
        {"time_unit": "sample"},
        {"sample_time": 0.1},
        {"span": 0},
        {"span": 100, "error_scale": 2},
        {"filter_time": 1, "filter_ratio": 0.1},
        {"repeats": True, "kind": "parallel"},
        {"reciprocal": ("ki",)},
        {"decimals": -1},
    ],
)
def test_a_contradictory_form_names_its_setting(settings):
    with pytest.raises(InvalidInput, match=next(iter(settings))):
        GainForm(**settings)
