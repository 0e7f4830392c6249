"""What `init --listen` writes must read the very messages that it heard."""

import json
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from margintune.commissioning.drafts import drafts
from margintune.commissioning.starter import starter
from margintune.commissioning.survey import Survey
from margintune.config import loads
from margintune.config.broker import BrokerConfig
from margintune.mqtt.mapping import codec_for
from margintune.pid import PID


def suggest(messages):
    survey = Survey()
    for topic, payload in messages:
        survey.add(topic, encoded(payload), False)
    return starter("lab", BrokerConfig(), drafts(survey)) if survey.values else None


def encoded(payload):
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


def replay(messages):
    [(name, loop)] = loads(suggest(messages)).loops.items()
    codec = codec_for(loop)
    for topic, payload in messages:
        codec.read(topic, encoded(payload), True, 0.0)
    samples = [s for topic, each in messages for s in codec.read(topic, encoded(each), False, 1.0)]
    return name, loop, samples[-1]


def telegraf(name, value):
    tags = {"host": "pi", "zone": "1"}
    return {"name": name, "tags": tags, "fields": {"value": value}, "timestamp": 1767323045}


@pytest.mark.parametrize(
    ("messages", "time"),
    [
        ([("a/b", {"ts": 1767323045000, "setPoint": 25, "temperature": 24, "pwm": 3})], 1767323045),
        ([("a/b", {"millis": 1500, "z": [{"target_temp": 25, "temp": 24, "duty": "3"}]})], 1.5),
        ([("a/b", {"SP": 25, "PV": 24, "CV": 3, "ambient_temp": 20, "power": 40})], 1),
        ([("k/setpoint", "25"), ("k/set/setpoint", "9"), ("k/temp", "24"), ("k/output", "3")], 1),
        ([("t", "oven,zone=1 sp=25,pv=24,out=3i 1767323045000000000")], 1767323045),
        (
            [("t", {"metrics": [telegraf("sp", 25), telegraf("pv", 24), telegraf("out", 3)]})],
            1767323045,
        ),
    ],
    ids=["flat", "nested", "plc", "bare", "line protocol", "telegraf"],
)
def test_usual_names_are_found(messages, time):
    _, loop, sample = replay(messages)
    assert (sample.t, sample.sp, sample.pv, sample.out) == (time, 25, 24, 3)
    assert loop.authority == "observe"


def test_each_default_payload_gets_a_loop_without_a_mapping():
    sample = {"t": 1, "sp": 25, "pv": 24, "out": 3, "kc": 5, "ti": 60, "td": 0, "mode": "auto"}
    text = suggest([("rig/a/data", sample), ("rig/b/data", sample), ("margintune/x/a/y", sample)])
    assert "signals" not in text
    loops = loads(text).loops
    assert [loop.setpoint_topic for loop in loops.values()] == [
        "rig/a/set/setpoint",
        "rig/b/set/setpoint",
    ]


def test_tasmota():
    pid = {"PidPv": 75.2, "PidSp": 77, "PidPb": 9, "PidTi": 40, "PidTd": 8, "PidInitialInt": 0.5}
    pid |= {"PidDSmooth": 4, "PidAuto": 0, "PidManualPower": 0, "PidPower": 0.4}
    payload = {"Time": "2026-01-02T03:04:05", "DS18B20": {"Temperature": 75}, "PID": pid}
    name, loop, sample = replay([("tele/oven/SENSOR", payload | {"TempUnit": "F"})])
    assert (name, loop.setpoint_topic) == ("oven", "cmnd/oven/PidSp")
    assert loop.commands.pb.topic == "cmnd/oven/PidPb"
    assert (loop.signals.pv.path, loop.signals.uptime.topic) == ("PID.PidPv", "tele/oven/STATE")
    assert (sample.sp, sample.pv, sample.out) == pytest.approx((25, 24, 0.4))
    assert (sample.gains.kc, sample.gains.tf, sample.manual) == (pytest.approx(0.2), 2, True)


def test_esphome_beside_another_device():
    states = {"number/kp": 0.5, "number/ki": 0.01, "climate/pid/target_temperature": 25}
    states |= {"sensor/water_temperature": 24, "sensor/pid_result": 30, "climate/pid/mode": "off"}
    messages = [(f"bath/{entity}/state", value) for entity, value in states.items()]
    name, loop, sample = replay([("attic/sensor/temperature/state", 5), *messages])
    assert (name, loop.commands.ki.topic) == ("bath", "bath/number/ki/command")
    assert loop.setpoint_topic == "bath/climate/pid/target_temperature/command"
    assert (sample.sp, sample.pv, sample.out, sample.gains) == (25, 24, 30, PID(50, 50))
    assert sample.manual


def test_esphome_gains_are_read_from_sensors_and_written_to_numbers():
    states = {"number/kp": 9, "number/ki": 9, "sensor/kp": 0.5, "sensor/ki": 0.01}
    states |= {"climate/pid/target_temperature": 25, "sensor/uptime": 0}
    states |= {"sensor/temperature": 24, "sensor/pid_result": 30}
    _, loop, sample = replay([(f"bath/{entity}/state", value) for entity, value in states.items()])
    assert sample.gains == PID(50, 50)
    assert loop.commands.ki.topic == "bath/number/ki/command"
    assert loop.signals.uptime.topic == "bath/sensor/uptime/state"


def test_what_cannot_be_guessed_is_left_to_fill_in_beside_what_was_heard():
    text = suggest([("a", {"temp": 24, "w": 25, "y": 3})])
    assert loads(text).loops["a"].signals.sp.topic == "FILL-IN-sp"
    assert "#   a w: 25" in text


names = st.sampled_from(["sp", "pv", "out", "t", "kp", "ki", "name", "value", "state"])
names |= st.text(max_size=4) | st.just('pv"\n[web]\n#')
documents = st.recursive(
    st.floats() | st.integers() | st.text(max_size=4) | st.none(),
    lambda inner: st.dictionaries(names, inner) | st.lists(inner, max_size=3),
    max_leaves=12,
)


@given(st.lists(st.tuples(st.lists(names, min_size=1, max_size=3).map("/".join), documents)))
def test_nothing_that_is_heard_can_break_out_of_its_place_in_the_file(messages):
    if text := suggest(messages):
        table = tomllib.loads(text)
        assert table.keys() == {"gateway", "data_dir", "broker", "loops"}
        assert {loop["authority"] for loop in table["loops"].values()} == {"observe"}
