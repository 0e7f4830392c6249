"""Named controllers. Each entry states only what the controller's source or manual confirms."""

from string import Template
from typing import Any, NamedTuple

import msgspec

from margintune.errors import InvalidInput, Refused
from margintune.gainforms.digits import plain
from margintune.gainforms.form import GainForm
from margintune.pid import PID
from margintune.reasons import Reason


class Preset(NamedTuple):
    """A controller's form, and the text in which its gains are entered."""

    form: GainForm
    text: str  # as the user types it into the controller
    note: str = ""
    needs_span: bool = False
    to_last: str = ""  # what makes the gains outlast a restart, where the text alone does not


class Paste(msgspec.Struct, frozen=True):
    """Gains ready for one controller."""

    preset: str
    values: dict[str, float]
    text: str
    pid: PID  # what is then in force: rounded, and with the controller's own filter
    notes: list[str]


def _firmware(**settings: Any) -> GainForm:
    """A parallel controller that takes the derivative of the measurement."""
    usual: dict[str, Any] = {"kind": "parallel", "derivative_on": "measurement", "filter_time": 0.0}
    usual["integral"] = "output"
    return GainForm(**usual | settings)


_IDEAL_TEXT = "Kc = $kc, Ti = $ti s, Td = $td s, Tf = $tf s"

PRESETS = {
    "ideal": Preset(GainForm(), _IDEAL_TEXT),
    "series": Preset(GainForm(kind="series"), _IDEAL_TEXT),
    "parallel": Preset(GainForm(kind="parallel"), "Kp = $kp, Ki = $ki /s, Kd = $kd s, Tf = $tf s"),
    "band": Preset(GainForm(kind="band"), "Band = $pb, Ti = $ti s, Td = $td s, Tf = $tf s"),
    # components/pid/pid_controller.cpp
    "esphome": Preset(
        _firmware(output_scale=1.0, anti_windup="clamp", volatile=True),
        "control_parameters:\n  kp: $kp\n  ki: $ki\n  kd: $kd",
        to_last="put them in its YAML, as climate.pid.set_control_parameters saves nothing",
    ),
    # ProcessControl/PID.cpp; xdrv_49_pid.ino reports two decimals and sets PidDSmooth to 3.
    "tasmota": Preset(
        GainForm(
            kind="band",
            derivative_on="measurement",
            filter_ratio=1 / 3,
            signed=False,
            integral_off=False,
            decimals=2,
            integral="band",
            acts_after=1.0,
            anti_windup="conditional",
            volatile=True,
        ),
        "Backlog PidPb $pb; PidTi $ti; PidTd $td",
        to_last="build them in as PID_PROPBAND, PID_INTEGRAL_TIME and PID_DERIVATIVE_TIME",
    ),
    # simple_pid/pid.py
    "simple-pid": Preset(
        _firmware(anti_windup="clamp", volatile=True),
        "pid.tunings = ($kp, $ki, $kd)",
        to_last="put this line in the program",
    ),
    # PID_v1.cpp. SetTunings returns without a word when a gain is negative.
    "arduino": Preset(
        _firmware(output_scale=255.0, anti_windup="clamp", signed=False, volatile=True),
        "pid.SetTunings($kp, $ki, $kd);",
        "This is for PID_v1 with its default output limits, 0 to 255.",
        to_last="put this line in the sketch",
    ),
    # klippy/extras/heaters.py: PID_PARAM_BASE, and the default smooth_time.
    "klipper": Preset(
        _firmware(
            output_scale=255.0,
            filter_time=1.0,
            anti_windup="conditional",
            integral="sum",
            signed=False,
            volatile=True,
        ),
        "control: pid\npid_Kp: $kp\npid_Ki: $ki\npid_Kd: $kd",
        to_last="put them in printer.cfg",
    ),
    # temperature.h. PID_K1 = 0.95 at an 8-bit board's 0.164 s is a filter of 3.1 s.
    "marlin": Preset(
        _firmware(
            output_scale=255.0,
            filter_time=3.1,
            anti_windup="clamp",
            integral="sum",
            signed=False,
            volatile=True,
        ),
        "M301 P$kp I$ki D$kd",
        to_last="send M500 afterwards, which needs EEPROM_SETTINGS",
    ),
    # Rockwell Automation, publication 1756-RM006.
    "pide-dependent": Preset(
        _firmware(
            kind="ideal", time_unit="min", output_scale=100.0, signed=False, integral_off=False
        ),
        "PGain = $kc, IGain = $ti, DGain = $td",
        needs_span=True,
    ),
    "pide-independent": Preset(
        _firmware(time_unit="min", output_scale=100.0, signed=False),
        "PGain = $kp, IGain = $ki, DGain = $kd",
        needs_span=True,
    ),
}


def preset_form(name: str, **changes: Any) -> GainForm:
    """A preset's form, with any of its fields replaced."""
    if name not in PRESETS:
        raise InvalidInput(f"preset cannot be {name!r}. Choose from: {', '.join(PRESETS)}.")
    settings = msgspec.structs.asdict(PRESETS[name].form)
    if changes.keys() & {"filter_ratio", "filter_time"}:
        settings |= {"filter_ratio": None, "filter_time": None}
    form = GainForm(**settings | changes)
    if PRESETS[name].needs_span and form.span is None:
        raise InvalidInput(
            f"span is needed for {name}, whose error is in percent of the pv's range"
        )
    return form


def paste(name: str, pid: PID, *, largest_output: float = 0.0, **changes: Any) -> Paste:
    """`pid` as the preset `name` takes it. `largest_output` is the most drive seen in a log."""
    form, preset = preset_form(name, **changes), PRESETS[name]
    notes = [preset.note] if preset.note else []
    if preset.to_last:
        notes.append(f"Gains set at run time are lost at a restart: {preset.to_last}.")
    if form.needs_full_output:
        if largest_output > 1.001 * form.full_output:
            raise Refused(
                f"The output reaches {largest_output:.4g}, but {form.full_output:g} is taken for "
                f"full drive. Give the output at full drive with --full-output",
                reason=Reason.UNWRITABLE_GAINS,
            )
        notes.append(f"An output of {form.full_output:g} is taken for full drive (--full-output).")
    if pid.kc < 0.0 and name in _DIRECT_ACTION:
        form = msgspec.structs.replace(form, action="direct")
        notes.append(f"The output must rise with the measurement: {_DIRECT_ACTION[name]}.")
    values = form.write(pid)
    in_force = form.read(values)
    if pid.td and abs(in_force.tf - pid.tf) > 0.05 * max(pid.tf, in_force.tf):
        own = f"of {in_force.tf:.3g} s" if in_force.tf else "that is off"
        notes.append(
            f"{name} has a derivative filter {own}, not {pid.tf:.3g} s, so its margins will differ."
        )
    text = Template(preset.text).substitute({key: plain(value) for key, value in values.items()})
    return Paste(name, values, text, in_force, notes)


# Controllers that take no negative gains, but have a switch.
_DIRECT_ACTION = {
    # In manual mode PID_v1 notes a new direction, but gives it to its gains only in SetTunings.
    "arduino": "call SetControllerDirection(REVERSE) before SetTunings",
    "pide-dependent": "set the control action to E = PV − SP",
    "pide-independent": "set the control action to E = PV − SP",
}
