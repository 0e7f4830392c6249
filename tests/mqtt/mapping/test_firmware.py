"""The examples and presets against what ESPHome and Tasmota really publish."""

import pytest

from margintune.loop.events import SampleWithUptime
from margintune.loop.rig.gains_channel import same_gains
from margintune.loop.rig.samples import Samples
from margintune.mqtt.mapping.outgoing import save_commands
from margintune.pid import PID
from tests.support.dialects import example_loop
from tests.support.mapping import Feed

SLOW = PID(8.0, 12_121.0)  # in percent; ESPHome's ki is 6.6e-6


def example(name, *replacements):
    text = example_loop(name).partition("\n")[2]
    for old, new in (("[loops.bath.", "[."), ("[loops.oven.", "[."), *replacements):
        text = text.replace(old, new)
    return Feed(text)


def tasmota_report(feed, second, thermometer, used, uptime=None):
    time = {"Time": f"2026-01-02T03:04:{second:02}"}
    if uptime is not None:
        feed.send("tele/oven/STATE", time | {"UptimeSec": uptime}, at=second)
    pid = {"PidPv": used, "PidSp": 86, "PidPb": 9, "PidTi": 40, "PidTd": 0, "PidAuto": 1}
    report = {"DS18B20": {"Temperature": thermometer}, "PID": pid | {"PidPower": 0.5}}
    feed.send("tele/oven/SENSOR", time | report, at=second)


def esphome_report(feed, platform="sensor", result=50.0, **gains):
    for name, text in ({"kp": "0.08", "ki": "0.001", "kd": "0"} | gains).items():
        feed.send(f"bath/{platform}/{name}/state", text)
    feed.send("bath/climate/pid/target_temperature/state", "30.0")
    feed.send("bath/climate/pid/mode/state", "heat")
    feed.send("bath/sensor/temperature/state", "29.9")
    feed.send("bath/sensor/pid_result/state", result)
    feed.wait(feed.now + 2.0)
    return feed.samples[-1]


def test_tasmotas_output_is_paired_with_the_reading_that_its_pid_used():
    feed = example("tasmota")
    tasmota_report(feed, 10, thermometer=77, used=68)
    tasmota_report(feed, 20, thermometer=86, used=77)
    assert feed.column("pv") == pytest.approx([20, 25])


def test_an_uptime_is_told_once_if_fresh_and_holds_up_no_sample():
    feed = example("tasmota")
    feed.send("tele/oven/STATE", {"UptimeSec": 5}, retained=True)
    for second, uptime in ((10, None), (20, 900), (30, None), (40, "nan"), (50, 4)):
        tasmota_report(feed, second, 77, 77, uptime)
    told = [s.uptime if isinstance(s, SampleWithUptime) else None for s in feed.samples]
    assert told == [None, 900, None, None, 4]


@pytest.mark.parametrize(("platform", "decimals"), [("sensor", 10), ("number", 6)])
def test_a_tiny_integral_gain_is_echoed_by_esphome_as_it_was_written(platform, decimals):
    feed = example("esphome", *((f"sensor/{k}/", f"{platform}/{k}/") for k in ("kp", "ki", "kd")))
    written = feed.loop.as_written(SLOW)
    commands = feed.codec.gains_commands("a", written)
    echo = {topic.split("/")[2]: f"{float(text):.{decimals}f}" for topic, text in commands}
    assert same_gains(esphome_report(feed, platform, **echo).gains, written, 1e-4)
    assert same_gains(written, SLOW, 1e-4 if platform == "sensor" else 0.1)


def test_an_output_that_is_reported_unclamped_counts_as_what_the_heater_gets():
    feed = example("esphome")
    assert [esphome_report(feed, result=out).out for out in (-35.0, 40.0, 180.0)] == [0, 40, 100]


def test_the_save_payload_is_sent_as_it_stands():
    feed = example("esphome", ('"PRESS"', "'$id {'"))
    assert save_commands(feed.loop) == [("bath/button/save_gains/command", b"$id {")]


def test_a_larger_reciprocal_ki_calms_the_loop_and_so_is_sent_first():
    feed = Feed("""data_topic = "d"
        form = { kind = "parallel", reciprocal = ["ki"] }
        commands = { kp.topic = "kp", ki.topic = "ki" }""")
    [sample] = feed.send("d", {"sp": 1, "pv": 1, "out": 0, "kp": 10, "ki": 20})
    assert sample.gains == PID(10, 200)
    assert feed.codec.gains_commands("a", PID(20, 800)) == [("ki", b"40"), ("kp", b"20")]


def test_silence_beyond_the_hold_limit_names_that_limit():
    feed = Feed('data_topic = "d"\nhold = { period = 1, limit = 30 }')
    for second in (0, 100):
        feed.send("d", {"sp": 1, "pv": 1, "out": 0}, at=second)
    samples = Samples(None, feed.loop.hold_limit)
    for sample in feed.samples:
        samples.accept(sample, sample.t)
    for message in (samples.explain_silence(), str(samples.fault)):
        assert "30 s of silence" in message
        assert "raise hold.limit" in message
        assert "add a" not in message
