"""The numbers that go to a rig, and the MQTT messages that carry them."""

import functools
from collections.abc import Mapping

import msgspec

from margintune import checks
from margintune.config import LoopConfig
from margintune.errors import Refused
from margintune.gainforms.digits import rounded
from margintune.mqtt.codec import Command
from margintune.mqtt.mapping.echo import GainEcho
from margintune.pid import PID

_DIGITS = 12  # hides the rounding of a unit's conversion, and nothing else


def setpoint_reading(loop: LoopConfig, value: float) -> float:
    reading = loop.signals.sp.reading(checks.finite("the setpoint", value))
    reading = checks.finite("the setpoint", reading)
    return rounded(round(reading, _DIGITS), _DIGITS, loop.commands.setpoint_decimals)


def gain_readings(loop: LoopConfig, pid: PID, echo: GainEcho) -> dict[str, float]:
    """In the rig's form and scale. Changes that calm the loop come first, in case some are lost."""
    gains, before = loop.gain_values(pid), echo.reported
    echo.sent(gains)

    def sharpens(name: str) -> bool:
        old, new = abs(before.get(name, gains[name])), abs(gains[name])
        if loop.form.calms_when_larger(name):
            return new > 0.0 and (old == 0.0 or new < old)
        return new > old

    def reading(name: str) -> float:
        signal = getattr(loop.signals, name)
        return gains[name] if signal is None else rounded(signal.reading(gains[name]), _DIGITS)

    return {name: reading(name) for name in sorted(gains, key=sharpens)}


def save_commands(loop: LoopConfig) -> list[Command]:
    topic, payload = loop.commands.save_topic, loop.commands.save_payload
    if topic is None:
        raise Refused("no commands.save_topic is configured")
    return [Command(topic, payload.encode())]


class Commander:
    """Turns a setpoint or gains into one rig's MQTT commands."""

    def __init__(self, loop: LoopConfig, echo: GainEcho) -> None:
        self._loop, self._echo = loop, echo
        self._setpoint = loop.commands.setpoint()
        self._all_gains = loop.commands.all_gains()
        self._each_gain = {
            name: (each.topic or "", each.parsed())
            for name, each in loop.commands.each_gain().items()
        }
        # A relay switches between the same few values, and each switch is in a hurry.
        self.setpoint_command = functools.lru_cache(maxsize=4)(self._setpoint_command)

    def _setpoint_command(self, value: float) -> Command:
        if self._loop.setpoint_topic is None:
            raise Refused("no setpoint_topic is configured")
        payload = self._setpoint.render({"value": setpoint_reading(self._loop, value)})
        return Command(self._loop.setpoint_topic, payload)

    def gains_commands(self, id: str, pid: PID) -> list[Command]:
        if self._each_gain:
            return [
                Command(topic, template.render({"value": value}, id))
                for name, value in gain_readings(self._loop, pid, self._echo).items()
                for topic, template in [self._each_gain[name]]
            ]
        if self._loop.gains_topic is None:
            raise Refused("no gains_topic is configured")
        return [Command(self._loop.gains_topic, self._gains_payload(id, pid))]

    def _gains_payload(self, id: str, pid: PID) -> bytes:
        gains: Mapping[str, float | None]
        if self._loop.sends_default_gains:
            self._echo.sent({"kc": pid.kc, "ti": pid.ti or 0.0, "td": pid.td, "tf": pid.tf})
            gains = {"kc": pid.kc, "ti": pid.ti, "td": pid.td, "tf": pid.tf}
        else:
            gains = readings = gain_readings(self._loop, pid, self._echo)
            if self._all_gains is not None:
                return self._all_gains.render(readings, id)
        return msgspec.json.encode({"id": id, **gains})
