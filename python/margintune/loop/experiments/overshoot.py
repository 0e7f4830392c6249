"""The setpoint overshoot method on the live loop: steps under P-only control."""

import math
from dataclasses import replace
from functools import partial

from margintune.analysis import Assessment
from margintune.errors import Refused
from margintune.loop.experiments.base import Experiment
from margintune.loop.experiments.setpoint_test import SetpointTest
from margintune.loop.rig import bounds
from margintune.loop.safety.baseline import describe
from margintune.loop.settings import Writes
from margintune.loop.states import Step
from margintune.loop.tasks import Steps
from margintune.pid import PID
from margintune.reasons import Reason
from margintune.tuning import overshoot
from margintune.tuning.step_test import Verdict, read_step

_ATTEMPTS = 8
_MOST_STEPS = 40  # with those that bounds.max_change holds back, which count as no attempt
_CLEAR = 0.15  # a smaller overshoot is in range, but its peak is flat and hard to time
_LOOK_EVERY = 0.15  # share of the step's length so far
_RETURN = 1.5  # times the step's length
_STILL, _STILLNESS_LOOKS = 0.03, 16  # a share of the amplitude, and how often to wait for it
_LONGEST_STEP = 10.0  # integral times
_WEAK_RESPONSE = 0.3  # a loop that follows less of the step than this can take more gain
_LEAST_STEP_SAMPLES, _LEAST_LOOK_SAMPLES = 1000.0, 8  # floors of the longest step, and of a look
_NOISE_REACH = 3.0  # deviations by which one reading may be off
# The output has jumped if it stays, for three samples, beyond what this much error would give.
_BUMP_SAMPLES, _BUMP_AMPLITUDES, _BUMP_NOISE = 3, 0.5, 6.0


class OvershootExperiment(Experiment):
    """Setpoint steps under P-only control, with the gain adjusted until they overshoot enough."""

    source = method = "overshoot"
    title = "Setpoint overshoot test"
    writes = Writes.SETPOINT | Writes.GAINS

    def run(self) -> Steps[Assessment]:
        good = self.bench.actuator.gains.kept
        assert good is not None
        probe, reading, test = yield from self._search(PID(good.kc))
        if self.target.controller == "pid":
            self.file(
                error=Refused("The step is repeated with a PD controller", reason=Reason.REPEATED)
            )
            first = overshoot.pd_probe(probe.kc, reading.peak_time)
            probe, reading, test = yield from self._search(first)
        self.own_gains = overshoot.gains(reading, probe, self.detuning)
        return (yield from self.fit(test, 0.9, in_force=good))

    def _until_still(self) -> Steps[None]:
        """A single step is read against the level before it, so it needs more rest than a relay."""
        bench = self.bench
        for _ in range(_STILLNESS_LOOKS):
            yield from bench.readiness.until_steady()
            # The good gains tell the loop's time scale, which a P-only controller does not.
            baseline = describe(bench.samples.history.record(), bench.actuator.gains.kept)
            pid = bench.actuator.gains.seen
            integrates = pid is not None and pid.ti is not None
            offset = abs(baseline.level - baseline.setpoint) - baseline.noise if integrates else 0.0
            if max(baseline.wander, offset) < _STILL * bench.settings.excursion:
                return
            for _ in range(baseline.samples // 2):
                yield from bench.tasks.next_sample()

    def _search(self, probe: PID) -> Steps[tuple[PID, overshoot.Reading, SetpointTest]]:
        """Step and adjust the gain until the overshoot is in the method's range."""
        settings, ceiling = self.bench.settings, math.inf
        attempt = 0
        for _ in range(_MOST_STEPS):
            held_back = False
            message = f"Stepping the setpoint under Kc {probe.kc:.3g}"
            self.bench.status.take(Step.TEST_OVERSHOOT, message, 1.0 - 0.7**attempt)
            probe = bounds.nearest_allowed(settings, probe, self.bench.actuator.gains.seen)
            yield from self._until_still()
            yield from self._switch_to(probe)
            test = yield from self.begin_test(ceiling)
            self.bench.status.take(Step.TEST_OVERSHOOT, message)
            size, start = test.size, test.sample.t
            reading = yield from self._step(test, probe)
            too_large = test.saturated or test.size != size
            # The way back brings the loop to rest, and gives the model a second step.
            test.move(0)
            until = test.sample.t + min(_RETURN * (test.sample.t - start), test.time_left / 2.0)
            while test.sample.t < until:
                yield from test.step()
            if too_large:
                if test.size == size:
                    raise Refused(
                        "Even the smallest step ends in saturation", reason=Reason.SATURATION
                    )
                ceiling, why = test.size, "The step was too large"
            else:
                adjusted = replace(probe, kc=overshoot.next_gain(probe.kc, reading))
                allowed = bounds.nearest_allowed(settings, adjusted, probe)
                held_back = not bounds.allows(settings.bounds, adjusted, probe)
                stuck = held_back and math.isclose(allowed.kc, probe.kc)
                settle_for_less = stuck or attempt >= _ATTEMPTS // 2
                if reading and reading.in_range and (reading.overshoot > _CLEAR or settle_for_less):
                    return probe, reading, test
                why = f"The overshoot was {reading.overshoot if reading else 0.0:.0%}"
                if stuck:
                    raise Refused(f"{why}, and bounds allow no other gain", reason=Reason.BOUNDS)
                probe = adjusted
            self.file(error=Refused(f"{why}: it is repeated", reason=Reason.REPEATED))
            attempt += not held_back
            if attempt == _ATTEMPTS:
                break
        raise Refused(
            f"No gain gave an overshoot from 10 to 60 % in {attempt} attempts",
            reason=Reason.OVERSHOOT_OUT_OF_RANGE,
        )

    def _switch_to(self, probe: PID) -> Steps[None]:
        """Change the gains at rest, where the rig should hold its output."""
        bench = self.bench
        before = yield from bench.readiness.until_steady()
        yield from bench.actuator.write_gains(probe, "overshoot_test")
        allowed = abs(probe.kc) * (
            abs(before.setpoint - before.level) + _BUMP_AMPLITUDES * bench.settings.excursion
        ) + _BUMP_NOISE * before.noise * abs(probe.kc) * (
            1.0 + (probe.td / probe.tf if probe.tf else 0.0)
        )
        jumps = []
        for _ in range(_BUMP_SAMPLES):
            sample = yield from bench.tasks.next_sample()
            jumps.append(abs(sample.out - before.output))
        if min(jumps) > allowed:
            raise Refused(
                f"The output jumped by {min(jumps):.3g} when the integral action was switched off. "
                "This test needs a rig that keeps its integral as a bias: use the relay test",
                reason=Reason.BUMP,
            )

    def _step(self, test: SetpointTest, probe: PID) -> Steps[overshoot.Reading | None]:
        size, start = test.size, len(test.recorder)
        good = self.bench.actuator.gains.kept
        longest = _LONGEST_STEP * (good.ti or 0.0) / test.baseline.period if good else 0.0
        longest = (
            math.inf if self.bench.settings.test_timeout else max(longest, _LEAST_STEP_SAMPLES)
        )
        test.move(test.roomier_side)
        while len(test.recorder) - start < longest:
            for _ in range(
                max(int(_LOOK_EVERY * (len(test.recorder) - start)), _LEAST_LOOK_SAMPLES)
            ):
                yield from test.step()
                if test.saturated or test.size != size:
                    return None
            found = yield from test.compute(partial(read_step, test.recorder.record(), probe))
            if found is not Verdict.PENDING:
                return found if isinstance(found, overshoot.Reading) else None
        if abs(test.deviation) + _NOISE_REACH * test.baseline.noise < _WEAK_RESPONSE * size:
            return None
        raise test.fail(
            Refused(
                "The step's peak cannot be told from the noise: raise the amplitude, or use the "
                "relay test",
                reason=Reason.TOO_LITTLE_SIGNAL,
            )
        )
