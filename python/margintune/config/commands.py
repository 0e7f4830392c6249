"""The tables `commands` and `form`: how a rig takes a setpoint and gains."""

from typing import Any, Self

import msgspec

from margintune import checks
from margintune.config.names import check_topic, suggestion
from margintune.config.signals import GAIN_NAMES
from margintune.config.templates import Template
from margintune.errors import InvalidInput
from margintune.gainforms import PRESETS, GainForm, preset_form


class GainCommand(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where one gain goes."""

    topic: str | None = None
    template: str = "$value"
    metric: str | None = None

    def __post_init__(self) -> None:
        check_topic("topic", self.topic)
        self.parsed()

    def parsed(self) -> Template:
        return Template("template", self.template, ("value", "id"))


class Commands(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `commands` table: the payloads that set the rig's setpoint and gains, and save them."""

    setpoint_template: str = "$value"
    setpoint_decimals: int | None = None
    setpoint_step: float | None = None
    setpoint_metric: str | None = None
    gains_template: str | None = None
    save_topic: str | None = None
    save_payload: str = ""  # sent as it stands
    kc: GainCommand | None = None
    kp: GainCommand | None = None
    pb: GainCommand | None = None
    ti: GainCommand | None = None
    ki: GainCommand | None = None
    td: GainCommand | None = None
    kd: GainCommand | None = None
    tf: GainCommand | None = None

    def __post_init__(self) -> None:
        self.setpoint()
        self.all_gains()
        check_topic("save_topic", self.save_topic)
        if self.save_payload and self.save_topic is None:
            raise InvalidInput("save_payload needs save_topic")
        decimals = self.setpoint_decimals
        if decimals is not None and not 0 <= decimals <= 12:
            raise InvalidInput(f"setpoint_decimals must be from 0 to 12, not {decimals}")
        if self.setpoint_step is not None:
            checks.above("setpoint_step", self.setpoint_step)

    def setpoint(self) -> Template:
        return Template("setpoint_template", self.setpoint_template, ("value",))

    def all_gains(self) -> Template | None:
        if self.gains_template is None:
            return None
        return Template("gains_template", self.gains_template, (*GAIN_NAMES, "id"))

    def each_gain(self) -> dict[str, GainCommand]:
        return {name: each for name in GAIN_NAMES if (each := getattr(self, name)) is not None}


class FormTable(GainForm, frozen=True, kw_only=True):
    """The `form` table: a `GainForm`, perhaps starting from a preset."""

    preset: str | None = None

    @classmethod
    def from_table(cls, preset: str | None = None, **given: Any) -> Self:
        """The keys that are given replace the preset's."""
        if preset is None:
            return cls(**given)
        if preset not in PRESETS:
            raise InvalidInput(f"preset cannot be {preset!r}. {suggestion(preset, PRESETS)}")
        return cls(preset=preset, **msgspec.structs.asdict(preset_form(preset, **given)))
