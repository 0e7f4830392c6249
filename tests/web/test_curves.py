"""The plotted curves against loops built with SciPy."""

import msgspec
import numpy as np
import pytest

from margintune.analysis import model_message, response_of
from margintune.law import ControllerLaw
from margintune.messages import FrequencyPoint
from margintune.pid import PID
from margintune.plant import Plant
from margintune.web.curves import predict_curves
from tests.support.dashboards import ACTIVE, PLANT, a_measurement, a_model, a_proposal
from tests.support.scipy_loop import INTEGRATION, SampledPID, SampledPlant, true_margins

LOOPS = {
    "lag": (PLANT, ACTIVE, 1.0),
    "cooler": (Plant.fopdt(-0.6, 32.0, 8.5), PID(-3.0, 25.0, 2.0, 0.5), 1.0),
    "integrator": (Plant.integrating(0.2, 1.0), PID(1.5, 9.0), 0.25),
    "delay": (Plant.fopdt(2.0, 0.002, 0.05), PID(0.1, 0.02), 0.001),
}


@pytest.mark.parametrize("integration", ["backward", "forward"])
@pytest.mark.parametrize(("plant", "pid", "h"), LOOPS.values(), ids=LOOPS)
def test_the_margins_can_be_read_off_the_bode_plot(plant, pid, h, integration):
    curves = predict_curves(a_model(plant, h, integration=INTEGRATION[integration]), pid, None)
    (loop,), true = curves.loops, true_margins(plant, pid, h, integration)

    def read(curve, frequency):
        return np.interp(frequency, curves.frequency, curve)

    assert read(loop.gain, true.gain_crossover) == pytest.approx(0.0, abs=0.01)
    assert read(loop.phase, true.gain_crossover) + 180 == pytest.approx(true.phase_margin, abs=0.05)
    assert read(loop.phase, true.phase_crossover) == pytest.approx(-180, abs=0.05)
    assert 10 ** (read(loop.gain, true.phase_crossover) / -20) == pytest.approx(
        true.gain_margin, rel=1e-3
    )


@pytest.mark.parametrize("on", ["error", "measurement"])
@pytest.mark.parametrize(("plant", "pid", "h"), LOOPS.values(), ids=LOOPS)
def test_the_predicted_responses_are_those_of_the_sampled_loop(plant, pid, h, on):
    curves = predict_curves(a_model(plant, h, law=ControllerLaw(derivative_on=on)), pid, None)
    time, (loop,) = np.arange(0.0, curves.time[-1] + h, h), curves.loops
    for setpoint, load, predicted in [(1, 0, loop.setpoint_step), (0, 1, loop.load_step)]:
        process, controller = SampledPlant(plant, h), SampledPID(pid, h, derivative_on=on)
        controller.step(0.0, 0.0)
        pv = [0.0] + [process.step(controller.step(setpoint, process.pv) + load) for _ in time[1:]]
        scale = np.abs(pv).max()
        assert predicted == pytest.approx(np.interp(curves.time, time, pv), abs=0.01 * scale)
        assert predicted[-1] == pytest.approx(setpoint, abs=0.03 * scale)


@pytest.mark.parametrize("step", [None, 3.0, -25.0])
def test_the_curves_show_the_figures_of_the_step_with_the_rigs_law_and_limits(step):
    law = ControllerLaw(setpoint_weight=0.9, pv_filter=1.0, anti_windup="none")
    measured = msgspec.structs.replace(a_measurement(), law=law, output_limits=(10.0, 65.0))
    figures = response_of(measured, ACTIVE, step)
    curves = predict_curves(model_message(measured), ACTIVE, None, step)
    (loop,) = curves.loops
    assert (curves.step, figures.saturates) == (step, step == -25.0)
    assert 100 * (loop.setpoint_step.max() - 1) == pytest.approx(figures.overshoot, abs=0.2)
    assert loop.load_step.max() == pytest.approx(figures.load_peak, rel=0.005)
    unsettled = curves.time[np.abs(loop.setpoint_step - 1) > 0.02]
    assert unsettled[-1] == pytest.approx(figures.settling_time, abs=2)


def test_a_proposal_is_drawn_on_the_step_of_its_figures():
    proposal = a_proposal(response=response_of(a_measurement(), ACTIVE, 7.0))
    assert predict_curves(a_model(), ACTIVE, proposal, 20.0).step == 7.0


def test_a_measured_point_keeps_its_distance_from_the_model():
    model = a_model(frequencies=[0.5])
    (true,) = model.points
    point = FrequencyPoint(0.5, 2 * true.magnitude, true.phase + 10)
    curves = predict_curves(msgspec.structs.replace(model, points=(point,)), ACTIVE, a_proposal())
    assert [loop.role for loop in curves.loops] == ["active", "proposed"]
    for loop in curves.loops:
        (shown,) = loop.measured
        assert curves.frequency[shown.index] == 0.5
        assert shown.gain - loop.gain[shown.index] == pytest.approx(6.02, abs=0.01)
        assert shown.phase - loop.phase[shown.index] == pytest.approx(10)


def test_without_gains_the_plant_is_plotted():
    (curve,) = predict_curves(a_model(), None, None).loops
    assert curve.role == "plant"
    assert curve.gain[0] == pytest.approx(20 * np.log10(0.6), abs=0.1)


@pytest.mark.parametrize("kc", [12.0, 1e4, -5.0])
def test_an_unstable_loop_does_not_drown_the_proposal(kc):
    active, proposed = predict_curves(a_model(), PID(kc, 20.0), a_proposal()).loops
    assert (active.stable, proposed.stable) == (False, True)
    assert np.nanmax(np.abs(active.setpoint_step)) <= 4
    assert proposed.setpoint_step[-1] == pytest.approx(1, abs=0.05)
