import re
from dataclasses import astuple

import pytest

from margintune.config import loads
from margintune.errors import InvalidInput
from tests.support.mapping import loop_config

DATA = 'data_topic = "d"\n'
GAINS = DATA + 'gains_topic = "g"\n'
NODE = 'sparkplug = { group = "g", node = "n" }\n'


def test_gains_may_be_declared_in_the_form_of_the_rig():
    loop = loop_config(f"""{DATA}
        form = {{ preset = "klipper", full_output = 100, filter_time = 2 }}
        rig_gains = {{ kp = 76.5, ki = 1.9125, kd = 153 }}""")
    assert astuple(loop.gains) == pytest.approx((30, 40, 2, 2))


def test_loops_share_a_save_command_only_if_they_are_never_tested_together():
    def printer(extra):
        save = 'commands = { save_topic = "gcode", save_payload = "M500" }'
        loops = (f'[loops.{name}]\ndata_topic = "{name}"\n{extra}\n{save}\n' for name in "ab")
        return loads('gateway = "lab"\n' + "".join(loops))

    assert printer('group = "printer"').loops["b"].saves_gains
    with pytest.raises(InvalidInput, match="write to the same place"):
        printer("")


def test_a_key_replaces_that_of_the_preset_even_with_its_default_value():
    form = loop_config(DATA + 'form = { preset = "tasmota", signed = true, filter_time = 0 }').form
    assert (form.kind, form.signed, form.filter_ratio) == ("band", True, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('signals.pv.topic = "pv"', "data_topic is missing, and signals.sp has no topic"),
        (DATA + 'signals.pv.topic = "d"', "are read from one place"),
        (DATA + 'signals.pv.path = "sp"', "are read from one place"),
        (DATA + 'signals.pv.path = "a..b"', "loops.x.signals.pv.path must look like"),
        (DATA + 'signals.pv.unit = "F"', "sp and pv need a unit both"),
        (DATA + "signals.pv.scale = 0", "loops.x.signals.pv.scale"),
        (DATA + "signals.pv.scael = 2", "Did you mean scale?"),
        (DATA + 'signals.pv.metric = "a"', "needs a sparkplug table"),
        (DATA + "signals.kp = {}", "signals uses kp, but the form has kc, ti, td, tf"),
        (DATA + "signals.ti = {}", "signals needs kc"),
        (DATA + 'signals.batch = "b"\nhold.period = 1', "hold cannot be used with batches"),
        (DATA + 'setpoint_topic = "d"', "our own command would pass for the rig's answer"),
        (DATA + 'form.preset = "tasmotta"', "Did you mean tasmota?"),
        (DATA + 'form.preset = "pide-dependent"', "loops.x.form.span is needed"),
        (DATA + 'form.preset = "esphome"\noutput_limits = [0, 100]', "form.full_output is 1"),
        (DATA + "rig_gains = { kc = 1, ti = -1 }", "rig_gains: ti must be above 0"),
        (DATA + "rig_gains.kc = 1\ngains.kc = 2", "exclude each other"),
        (DATA + 'commands.gains_template = "$kc"', "needs gains_topic"),
        (DATA + 'commands.kc.topic = "a"\ncommands.ti.topic = "a"', "write to the same place"),
        (GAINS + 'setpoint_topic = "s"\ncommands.kc.topic = "a"', "exclude each other"),
        (GAINS + 'commands.gains_template = "$kp $ki"', "commands uses ki"),
        (GAINS + "signals.kc = {}", "signals.ti is missing"),
        (
            GAINS + 'signals = { kc = {}, td = {} }\ncommands.gains_template = "$kc"',
            "must write td",
        ),
        (DATA + 'commands.save_payload = "M500"', "save_payload needs save_topic"),
        (DATA + 'commands.save_topic = "a/#"', "loops.x.commands.save_topic"),
        (DATA + 'group = "a"\ncommands.save_topic = "d"', "is also a topic that is read"),
        (DATA + "rewrite_lost_gains = true", 'needs authority = "tune"'),
        (DATA + 'form.reciprocal = ["ki"]', 'reciprocal needs kind = "parallel"'),
        (NODE + 'commands.save_topic = "a"', "save_topic has no use with sparkplug"),
        (NODE + DATA, "data_topic has no use with sparkplug"),
        (NODE + 'authority = "tune"\namplitude = 1', "signals for the gains are needed"),
        (NODE.replace('"n"', '"a/b"'), "loops.x.sparkplug.node is one level"),
    ],
)
def test_tables_that_do_not_fit_together(text, message):
    with pytest.raises(InvalidInput, match=re.escape(message)):
        loop_config(text)
