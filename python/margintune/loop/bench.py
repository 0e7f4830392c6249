"""The parts of a loop that touch or time its rig, in one bundle for those that need several."""

from dataclasses import dataclass

from margintune.loop.rig.actuator import Actuator
from margintune.loop.rig.samples import Samples
from margintune.loop.safety.readiness import Readiness
from margintune.loop.settings import LoopSettings
from margintune.loop.states import Status
from margintune.loop.tasks import Port, Tasks


@dataclass(frozen=True, slots=True)
class Bench:
    """A test bench. It holds no state: each part owns its own."""

    settings: LoopSettings
    port: Port
    tasks: Tasks
    status: Status
    samples: Samples
    actuator: Actuator
    readiness: Readiness
