"""What a tuning method returns, and the check that every controller passes first."""

from collections.abc import Iterable
from dataclasses import dataclass

from margintune.errors import Infeasible
from margintune.messages import Candidate
from margintune.pid import PID
from margintune.plant import Plant
from margintune.response import StepFigures
from margintune.stability import Margins, margins

# The edge of common practice. The slack lets a design for exactly these values pass.
_POOR_GAIN_MARGIN, _POOR_PHASE_MARGIN, _POOR_SENSITIVITY = 2.0, 30.0, 2.0
_SLACK = 1.001
_NEARLY_UNSTABLE = 5.0  # Ms; a gain margin of 1.25 or a phase margin of 11° gives more


@dataclass(frozen=True, slots=True)
class Tuning:
    """Gains, with the margins that they give on the full plant."""

    pid: PID
    margins: Margins
    method: str
    warnings: tuple[str, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    response: StepFigures | None = None  # where the target has a step, or a limit on it


def judge(
    plant: Plant,
    pid: PID,
    method: str,
    warnings: Iterable[str] = (),
    candidates: tuple[Candidate, ...] = (),
) -> Tuning:
    """Find the true margins, warn of poor ones, and refuse gains that are unstable."""
    found = margins(plant, pid)
    if not found.stable:
        raise Infeasible(f"{method} gives {pid}, which is unstable on this plant")
    return Tuning(pid, found, method, (*warnings, *weaknesses(found)), candidates)


def weaknesses(found: Margins) -> list[str]:
    """A warning for each poor margin of a stable loop."""
    poor = []
    if found.gain_margin is not None and found.gain_margin * _SLACK < _POOR_GAIN_MARGIN:
        poor.append(f"the gain margin is only {found.gain_margin:.3g}")
    if (found.gain_margin_lower or 0.0) * _POOR_GAIN_MARGIN > _SLACK:
        poor.append(f"the loop turns unstable at {found.gain_margin_lower:.2g} times its gain")
    if found.phase_margin is not None and abs(found.phase_margin) * _SLACK < _POOR_PHASE_MARGIN:
        poor.append(f"the phase margin is only {found.phase_margin:.3g}°")
    if (found.max_sensitivity or 0.0) > _POOR_SENSITIVITY * _SLACK:
        poor.append(f"the peak sensitivity is high, {found.max_sensitivity:.3g}: expect ringing")
    return poor


def nearly_unstable(found: Margins) -> bool:
    return not found.stable or (found.max_sensitivity or 1.0) > _NEARLY_UNSTABLE


def with_filter(pid: PID) -> PID:
    """Add the customary derivative filter, Td/10, to a rule that names none."""
    return PID(pid.kc, pid.ti, pid.td, pid.td / 10.0)
