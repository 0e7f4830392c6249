"""The `[loops.NAME]` table: a loop's settings, and how its rig is reached."""

import msgspec
from msgspec.structs import asdict, force_setattr, replace

from margintune.config.commands import Commands, FormTable
from margintune.config.signals import GAIN_NAMES, Hold, Mode, Number, Place, Signals, Time
from margintune.config.sparkplug import SparkplugConfig
from margintune.config.wiring import check_wiring
from margintune.errors import InvalidInput, Refused
from margintune.gainforms import GainForm
from margintune.law import ControllerLaw
from margintune.loop.settings import LoopSettings
from margintune.pid import PID
from margintune.reasons import Reason
from margintune.tuning import check_method

_ESPHOME_NUMBER_DECIMALS = 6  # it prints a `number` with %f


class LoopConfig(LoopSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A loop's settings, with the topics and forms of its rig."""

    data_topic: str | None = None
    setpoint_topic: str | None = None
    gains_topic: str | None = None
    signals: Signals = msgspec.field(default_factory=Signals)
    hold: Hold | None = None
    commands: Commands = msgspec.field(default_factory=Commands)
    form: FormTable = msgspec.field(default_factory=FormTable)
    rig_gains: dict[str, float] | None = None  # `gains`, but in the rig's own form
    sparkplug: SparkplugConfig | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wiring(self)
        try:
            check_method(self.method, self.target.controller)
        except InvalidInput as error:
            raise InvalidInput(f"method: {error}") from None
        self._adopt_rig_gains()

    @property
    def rig_form(self) -> GainForm:
        """`form`, completed by what the other tables imply."""
        form = self.form
        degrees = self.signals.sp.degrees_per_kelvin
        if degrees != 1.0 and form.span is None and form.error_scale is None:
            form = replace(form, error_scale=degrees)
        ki = self.signals.ki
        is_number = ki is not None and ki.scale == 1.0 and "/number/" in (ki.topic or "")
        if form.preset == "esphome" and is_number and form.decimals is None:
            form = replace(form, decimals=_ESPHOME_NUMBER_DECIMALS)
        written = self.written_gains()
        if written and "tf" in form.names and "tf" not in written:
            form = replace(form, filter_time=0.0)
        return form

    @property
    def is_ideal(self) -> bool:
        """The rig's gains are those of `PID`, with no conversion or rounding."""
        form = self.rig_form
        law = ControllerLaw(filter_ratio=form.filter_ratio, filter_time=form.filter_time)
        return replace(form, preset=None, volatile=False, **asdict(law)) == FormTable()

    @property
    def law(self) -> ControllerLaw:
        return self.rig_form.law

    @property
    def hold_limit(self) -> float | None:
        return None if self.hold is None else self.hold.limit

    @property
    def reports_uptime(self) -> bool:
        return self.signals.uptime is not None

    @property
    def forgets_gains(self) -> bool:
        return self.form.volatile

    @property
    def saves_gains(self) -> bool:
        return self.commands.save_topic is not None

    @property
    def setpoint_step(self) -> float:
        decimals = self.commands.setpoint_decimals
        step = self.commands.setpoint_step or (0.0 if decimals is None else 10.0**-decimals)
        return step * abs(self.signals.sp.slope)

    def as_written(self, pid: PID) -> PID:
        if self.sends_default_gains:
            return pid
        return self.rig_form.read(self.gain_values(pid))

    @property
    def sends_default_gains(self) -> bool:
        commands = self.commands
        is_custom = commands.gains_template or commands.each_gain() or self.sparkplug
        return self.is_ideal and not is_custom

    def gain_values(self, pid: PID) -> dict[str, float]:
        """What to write, in the rig's form. Raises `Refused`."""
        values, written = self.rig_form.write(pid), self.written_gains()
        for name in values:
            if written and values[name] and name not in written:
                raise Refused(
                    f"These gains need {name}, but no command writes it",
                    reason=Reason.UNWRITABLE_GAINS,
                )
        return {name: value for name, value in values.items() if not written or name in written}

    def written_gains(self) -> frozenset[str]:
        """The names of the gains that a command exists for."""
        names = frozenset(self.commands.each_gain())
        if self.sparkplug is not None:
            return names or frozenset(GAIN_NAMES).intersection(self.signals.listed())
        if self.gains_topic is None:
            return names
        template = self.commands.all_gains()
        return frozenset(self.form.names) if template is None else template.names - {"id"}

    def places(self) -> dict[str, Place]:
        """Every signal that the rig must send, with its topic and path, or its metric."""
        return {name: self._complete(name, place) for name, place in self.signals.listed().items()}

    def optional_places(self) -> dict[str, Place]:
        """The further fields of the default payload, which are read if they are there."""
        places = self.places()
        if self.data_topic is None:
            return {}
        found: dict[str, Place] = {"mode": Mode()}
        if all(place.topic == self.data_topic for place in places.values()):
            found["time"] = Time()
        if places.keys().isdisjoint(GAIN_NAMES):
            found |= dict.fromkeys(self.rig_form.names, Number())
        found = {name: self._complete(name, found[name]) for name in found if name not in places}
        taken = {(place.topic, place.path) for place in places.values()}  # t may be a temperature
        return {name: at for name, at in found.items() if (at.topic, at.path) not in taken}

    def metrics_written(self) -> dict[str, str]:
        """Sparkplug: the metric that takes `sp` and each gain. By default, the one that is read."""
        read = {name: place.metric for name, place in self.places().items()}
        chosen = {name: each.metric for name, each in self.commands.each_gain().items()}
        chosen["sp"] = self.commands.setpoint_metric
        names = ["sp", *(name for name in GAIN_NAMES if name in self.written_gains())]
        return {name: chosen.get(name) or read.get(name) or name for name in names}

    def destinations(self) -> dict[str, tuple[str, str | None]]:
        """Where this loop may write, by the key that says so: a topic, and a template or metric."""
        commands = self.commands
        if self.sparkplug is not None:
            topic, metrics = self.sparkplug.command_topic, self.metrics_written()
            return {f"signals.{name}": (topic, metric) for name, metric in metrics.items()}
        found = {
            "setpoint_topic": (self.setpoint_topic, commands.setpoint_template),
            "gains_topic": (self.gains_topic, commands.gains_template),
        }
        for name, each in commands.each_gain().items():
            found[f"commands.{name}"] = (each.topic, each.template)
        # Loops may share a save only in a group: it would store another's gains on trial.
        own_save = self.save_destination() if self.group is None else {}
        return {key: (topic, shape) for key, (topic, shape) in found.items() if topic} | own_save

    def save_destination(self) -> dict[str, tuple[str, str | None]]:
        topic, payload = self.commands.save_topic, self.commands.save_payload
        return {} if topic is None else {"commands.save_topic": (topic, payload)}

    def _complete(self, name: str, place: Place) -> Place:
        if self.sparkplug is not None:
            return replace(place, metric=place.metric or name)
        if place.topic is not None:
            return place
        if name == "time":
            topic = self.signals.pv.topic or self.data_topic
            return replace(place, topic=topic, path=place.path or "t")
        return replace(place, topic=self.data_topic, path=place.path or name)

    def _adopt_rig_gains(self) -> None:
        if self.rig_gains is None:
            return
        try:
            pid = self.rig_form.read(self.rig_gains)
        except InvalidInput as error:
            raise InvalidInput(f"rig_gains: {error}") from None
        if self.gains not in (None, pid):
            raise InvalidInput("rig_gains and gains exclude each other")
        force_setattr(self, "gains", pid)
