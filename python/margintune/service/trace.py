"""A loop's latest samples, packed, and the disturbances among them, for the web page."""

from array import array
from collections.abc import Mapping

from margintune.messages import Disturbance, Message, ModelMessage
from margintune.record import Sample
from margintune.service.view import TRACE_POINTS, TracePoint

_WIDTH = len(TracePoint._fields)


class Trace:
    """One thread adds and any may read: each step on the array is atomic."""

    def __init__(self) -> None:
        self.disturbances: tuple[Disturbance, ...] = ()  # of the latest model, on this clock
        self._values = array("d")
        self._states: dict[str, int] = {}
        self._retained: Mapping[str, Message] = {}
        self._model: Message | None = None

    def follow(self, retained: Mapping[str, Message]) -> None:
        """Watch these messages, which are by topic and kept up to date, for new models."""
        self._retained = retained

    def add(self, sample: Sample, state: str) -> None:
        self._note_model()
        values = self._values
        if values and sample.t <= values[-_WIDTH]:
            if self._is_straggler(sample.t):
                return
            self.disturbances = ()  # their times will come again, with other samples
            del values[:]
        elif len(values) >= 1.1 * TRACE_POINTS * _WIDTH:
            del values[: -TRACE_POINTS * _WIDTH]
        code = self._states.setdefault(state, len(self._states))
        values.extend((sample.t, sample.sp, sample.pv, sample.out, code))

    def points(self, limit: int) -> list[TracePoint]:
        if limit <= 0:
            return []
        values = self._values[-min(limit, TRACE_POINTS) * _WIDTH :]
        states = list(self._states)
        columns = (values[start::_WIDTH] for start in range(_WIDTH))
        return [
            TracePoint(t, sp, pv, out, states[int(code)])
            for t, sp, pv, out, code in zip(*columns, strict=True)
        ]

    def _note_model(self) -> None:
        """A model is judged once, as it comes: a stretch then outside the samples is not theirs.

        So a model from before a restart, of the service or of the rig's clock, marks nothing.
        """
        model, values = self._retained.get(ModelMessage.topic), self._values
        if model is self._model or not isinstance(model, ModelMessage):
            return
        self._model = model
        self.disturbances = tuple(
            each
            for each in model.disturbances
            if values and each.end >= values[0] and each.start <= values[-_WIDTH]
        )

    def _is_straggler(self, t: float) -> bool:
        """A sample that comes a little late or twice, as against a clock that has jumped back."""
        return t >= self._values[-min(10 * _WIDTH, len(self._values))]
