import numpy as np
import pytest

from margintune.messages import Disturbance
from margintune.record import Record
from margintune.web import snapshots
from margintune.web.bad_readings import bad_readings
from margintune.web.signals import plotted_signals
from tests.support.dashboards import a_model, a_record

TIME = np.arange(600.0)
NOISE = np.random.default_rng(0).normal(0.0, 0.02, len(TIME))
REAL = {
    "constant": np.full(len(TIME), 20.0),
    "flicker": 20.0 + 0.25 * (TIME % 97 == 50),
    "whole degrees about zero": np.round(2 * np.sin(TIME / 50) + 10 * NOISE),
    "step": 20.0 + 50 * (TIME > 300) + NOISE,
    "heat-up": 200.0 - 180 * np.exp(-TIME / 20) + NOISE,
    "door": 80.0 - 30 * (TIME >= 300) * np.exp(-abs(TIME - 300) / 10) + NOISE,
    "held": np.repeat(20.0 + np.sin(TIME[::10] / 50), 10),
    "closed loop": a_record().pv,
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("spikes", [[], [200], [0, 100, 101, 102, 599]])
def test_spikes_are_bad_and_real_movements_are_not(name, spikes):
    pv = REAL[name].copy()
    pv[spikes] = -127.0
    assert list(np.flatnonzero(bad_readings(TIME, pv, ()))) == spikes


def test_only_a_stretch_of_bad_readings_is_bad_throughout():
    found = [
        Disturbance("bad_readings", 10.0, 19.0, 1.0),
        Disturbance("load", 100.0, 200.0, 1.0),
        Disturbance("cycle", 0.0, 599.0, 1.0, 60.0),
    ]
    assert list(np.flatnonzero(bad_readings(TIME, REAL["step"], found))) == list(range(10, 20))
    assert bad_readings(TIME[10:20], NOISE[10:20], found).all()


def test_thinning_keeps_the_real_peak_beside_a_spike_and_the_ends_of_a_stretch():
    time = np.arange(100_000.0)
    pv = 20.0 + 0.123 * np.exp(-(((time - 50_012) / 4) ** 2))
    pv[50_003::20] = 3e38
    model = a_model(disturbances=(Disturbance("load", 7_010.0, 7_013.0, 1.0),))
    signals = plotted_signals(Record(time, pv, np.zeros(len(time))), model)
    assert set(signals["pv"][signals["bad"]]) == {3e38}
    assert np.delete(signals["pv"], signals["bad"]).max() == pytest.approx(20.123)
    assert {7_009, 7_010, 7_013, 7_014} <= set(signals["t"])


def test_a_spike_does_not_flatten_the_sketch_of_a_loop(view):
    def sketch():
        return snapshots.overview(view)["loops"][0]["sketch"]

    spread = sketch()["spread"]
    view.points[-50] = view.points[-50]._replace(pv=850.0)
    assert sketch()["spread"] == pytest.approx(spread, rel=0.01)
    assert sketch()["heights"][1][-50] == 100
