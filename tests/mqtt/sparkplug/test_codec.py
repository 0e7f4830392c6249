"""The codec against npm's sparkplug-client, as the edge node at the other end."""

import math
import subprocess
import sys
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from margintune.errors import Refused
from margintune.mqtt.sparkplug import wire
from margintune.pid import PID
from margintune.record import Sample
from tests.support.broker import Broker, Recorder
from tests.support.edge_node import EdgeNode
from tests.support.mapping import Feed

LOOP = """
sparkplug = { group = "plant", node = "line1", device = "kiln" }
signals = { kc = {}, ti = {} }
"""
BORN = {"sp": 25.0, "pv": 24.5, "out": 10.0, "kc": 2.0, "ti": 60.0, "other": 0.0}
ALIASES = {name: alias for alias, name in enumerate(BORN)}
UINT32 = 7


class Wire:
    """Carries each message from the node through the broker to a codec, and commands back."""

    def __init__(self, node, client):
        self.node, self.client = node, client

    def start(self, text=LOOP):
        self.feed, self.clock = Feed(text), 0
        return self.feed

    def publish(self, method, *arguments, options=None):
        *device, metrics = arguments
        self.clock += 1
        mark, payload = self.client.mark(), {"timestamp": 1000 * self.clock, "metrics": metrics}
        self.node.call(method, *device, payload, options)
        return self.client.wait("spBv1.0/#", lambda heard: "CMD" not in heard.topic, after=mark)

    def deliver(self, *arguments, **options):
        heard = self.publish(*arguments, **options)
        return self.feed.send(heard.topic, heard.payload)

    def births(self, kind="Double", values=BORN, **options):
        self.deliver("publishNodeBirth", [], **options)
        metrics = [
            {"name": name, "alias": alias, "type": kind, "value": value}
            for alias, (name, value) in enumerate(values.items())
        ]
        return self.deliver("publishDeviceBirth", "kiln", metrics, **options)

    def data(self, kind="Double", options=None, extra=None, **values):
        metrics = [
            {"alias": ALIASES[name], "type": kind, "value": value} | (extra or {})
            for name, value in values.items()
        ]
        return self.deliver("publishDeviceData", "kiln", metrics, options=options)

    def command(self, command):
        self.client.publish(*command)
        return self.node.next_event()


@pytest.fixture(scope="module")
def broker():
    with Broker() as broker:
        yield broker


@pytest.fixture(scope="module")
def shared_wire(broker):
    with Recorder(broker, "spBv1.0/plant/+/line1/#") as client, EdgeNode(broker.url) as node:
        yield Wire(node, client)


@pytest.fixture
def line(shared_wire):
    shared_wire.start()
    return shared_wire


def test_data_by_alias_or_name_is_completed_from_the_birth(line):
    assert line.births() == []
    assert line.data(pv=24.6, out=11) == [Sample(3, 25, 24.6, 11, PID(2, 60))]
    named = [{"name": "out", "type": "Double", "value": 12}]
    assert line.deliver("publishDeviceData", "kiln", named) == [Sample(4, 25, 24.6, 12, PID(2, 60))]
    assert line.data(other=1, sp=26) == []
    assert line.data(pv=24.7, out=12) == [Sample(6, 26, 24.7, 12, PID(2, 60))]
    assert not line.feed.rejects


def test_a_measurement_and_its_output_may_come_in_separate_messages(line):
    line.births()
    for k in range(5):
        line.data(pv=k, extra={"timestamp": 100_000 + 1000 * k})
        line.data(out=k, extra={"timestamp": 100_020 + 1000 * k})
    assert line.feed.column("t", "pv", "out") == [(100 + k, k, k) for k in range(5)]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("Float", 24.98),
        ("Int8", -5),
        ("Int16", -300),
        ("Int32", -70_000),
        ("Int64", -5_000_000_000),
        ("UInt8", 200),
        ("UInt16", 60_000),
        ("UInt32", 2_000_000_000),
        ("UInt64", 5_000_000_000),
        ("String", "24.5"),
    ],
)
def test_every_numeric_type_is_read_and_written(line, kind, value):
    line.births(kind, dict.fromkeys(BORN, "1" if kind == "String" else 1))
    assert line.data(kind, pv=value, out=value)[0].pv == float(value)
    [metric] = line.command(line.feed.codec.setpoint_command(float(value)))["metrics"]
    assert (metric["name"], metric["type"]) == ("sp", kind)
    assert metric["value"] == pytest.approx(value)


@pytest.mark.parametrize(("value", "cause"), [(25.5, "setpoint_decimals"), (300.0, "cannot hold")])
def test_an_integer_metric_is_never_sent_another_value_than_was_meant(line, value, cause):
    line.births("UInt8", dict.fromkeys(BORN, 1))
    with pytest.raises(Refused, match=cause):
        line.feed.codec.setpoint_command(value)


@pytest.mark.parametrize("algorithm", ["DEFLATE", "GZIP"])
def test_compressed_payloads(line, algorithm):
    options = {"compress": True, "algorithm": algorithm}
    line.births(options=options)
    assert line.data(pv=1, out=2, options=options)[0].pv == 1


BAD_QUALITY = {"properties": {"Quality": {"type": "Int32", "value": 0}}}


@pytest.mark.parametrize("failure", [{"value": None}, BAD_QUALITY], ids=["null", "bad"])
def test_a_failed_measurement_is_not_held(line, failure):
    line.births()
    line.data(pv=99, out=1, extra=failure)
    line.data(out=2)
    assert line.feed.samples == []
    assert "pv (the metric pv) is null" in line.feed.rejects[0]
    assert line.data(pv=20, out=3)[0].pv == 20


def test_historical_values_are_no_samples(line):
    line.births()
    assert line.data(pv=99, out=99, sp=99, extra={"isHistorical": True}) == []
    assert line.data(pv=20, out=1)[0].sp == 25


def test_a_late_joiner_asks_for_a_rebirth_ever_more_rarely(line):
    assert line.data(pv=1, out=1) == []
    line.feed.wait(200)
    assert 4 <= len(line.feed.commands) <= 8
    event = line.command(line.feed.commands[0])
    assert event["event"] == "ncmd"
    assert event["metrics"] == [{"name": "Node Control/Rebirth", "type": "Boolean", "value": True}]
    line.births()
    line.feed.commands.clear()
    line.feed.wait(400)
    assert line.feed.commands == []


def test_rebirth_can_be_turned_off(line):
    feed = line.start(LOOP.replace('"kiln"', '"kiln", rebirth = false'))
    line.data(pv=1)
    feed.wait(100)
    assert feed.commands == []
    assert "no birth" in feed.rejects[0]


def test_seq_counts_across_devices_and_wraps(line):
    line.births()
    for k in range(140):
        line.data(pv=k, out=k)
        line.deliver("publishDeviceData", "another", [{"alias": 1, "type": "Double", "value": 99}])
    assert line.feed.column("pv") == list(range(140))
    assert line.feed.rejects == []


def test_after_a_lost_message_nothing_counts_until_the_rebirth(line):
    line.births()
    line.publish("publishDeviceData", "kiln", [{"alias": 0, "type": "Double", "value": 30}])
    assert line.data(pv=1, out=1) + line.data(pv=2, out=2) == []
    line.feed.wait(0.2)
    assert [command.topic for command in line.feed.commands] == ["spBv1.0/plant/NCMD/line1"]
    assert "gap" in line.feed.rejects[0]
    line.births(values=BORN | {"sp": 30})
    assert line.data(pv=3, out=3)[0].sp == 30


def test_a_new_birth_may_renumber_the_aliases(line):
    line.births()
    line.births(values=dict(reversed(BORN.items())))
    swapped = [
        {"alias": 4, "type": "Double", "value": 7},
        {"alias": 3, "type": "Double", "value": 8},
    ]
    [sample] = line.deliver("publishDeviceData", "kiln", swapped)
    assert (sample.pv, sample.out) == (7, 8)


def test_silence_means_no_change_until_the_device_dies(line):
    feed = line.start(LOOP + "hold.period = 1")
    line.births()
    feed.wait(5)
    line.deliver("publishDeviceDeath", "kiln", [])
    feed.wait(50)
    assert feed.column("t", "pv") == [(t, 24.5) for t in range(2, 7)]
    assert "offline" in feed.rejects[0]


def test_the_will_of_a_node_ends_its_values_unless_it_is_from_an_earlier_session(broker):
    with (
        Recorder(broker, "spBv1.0/doomed/#") as client,
        EdgeNode(broker.url, "doomed", "n") as node,
    ):
        line = Wire(node, client)
        feed = line.start(LOOP.replace("plant", "doomed").replace("line1", "n"))
        line.births()
        node.kill()
        death = client.wait("spBv1.0/doomed/NDEATH/n")
    feed.send(death.topic, wire.encode([wire.Metric("bdSeq", datatype=8, raw=255.0)]))
    assert feed.codec.missing == []
    feed.send(death.topic, death.payload)
    assert feed.codec.missing == ["a birth of doomed/n/kiln"]


def test_the_metrics_of_a_node_without_devices(line):
    feed = line.start(LOOP.replace(', device = "kiln"', ""))
    metrics = [{"name": name, "type": "Double", "value": value} for name, value in BORN.items()]
    line.deliver("publishNodeBirth", metrics)
    assert line.deliver("publishNodeData", metrics[1:3])[0].pv == 24.5
    assert line.command(feed.codec.setpoint_command(26.0))["event"] == "ncmd"


def test_gains_go_in_one_command_even_just_after_a_reconnect(line):
    with pytest.raises(Refused, match="no birth"):
        line.feed.codec.setpoint_command(25.0)
    line.births()
    line.feed.codec.reset()
    [command] = line.feed.codec.gains_commands("a", PID(3, 40))
    event = line.command(command)
    assert (event["event"], event["device"]) == ("dcmd", "kiln")
    assert {metric["name"]: metric["value"] for metric in event["metrics"]} == {"kc": 3, "ti": 40}


def test_a_command_may_go_to_another_metric_and_by_alias(line):
    text = LOOP.replace('"kiln"', '"kiln", write_by = "alias"')
    feed = line.start(text + 'commands.setpoint_metric = "other"')
    line.births()
    [metric] = line.command(feed.codec.setpoint_command(26.0))["metrics"]
    assert metric == {"alias": ALIASES["other"], "type": "Double", "value": 26}


@pytest.mark.parametrize("born_null", [False, True])
@pytest.mark.parametrize("field", ["int_value", "long_value"])
def test_an_integer_is_written_to_the_field_that_the_node_uses(field, born_null):
    def send(verb, **value):
        metrics = [{"name": name.encode(), "datatype": UINT32} | value for name in BORN]
        payload = wire._Payload(timestamp=1000, metrics=metrics)
        feed.send(f"spBv1.0/plant/{verb}/line1/kiln", payload.SerializeToString())

    feed = Feed(LOOP)
    if born_null:
        send("DBIRTH", is_null=True)
    send("DDATA" if born_null else "DBIRTH", **{field: 300})
    [metric] = wire._Payload.FromString(feed.codec.setpoint_command(350.0).payload).metrics
    assert getattr(metric, field) == 350


def addressee(command, aliases):
    """As Tahu's Python example finds it: the first match, where a missing alias reads as 0."""
    [metric] = wire._Payload.FromString(command.payload).metrics
    fits = (n for n, alias in aliases.items() if metric.name == n.encode() or metric.alias == alias)
    return next(fits, None)


def test_commands_reach_a_node_that_takes_a_missing_alias_for_0(line):
    controls = {"Node Control/Next Server": 0, "Node Control/Rebirth": 1, "Node Control/Reboot": 2}
    own = {name: alias + 3 for name, alias in ALIASES.items()}
    feed = line.feed
    feed.wait(3)
    assert addressee(feed.commands[1], controls | own) == "Node Control/Rebirth"
    for method, *device, aliases in [
        ("publishNodeBirth", controls),
        ("publishDeviceBirth", "kiln", own),
    ]:
        metrics = [
            {"name": n, "alias": a, "type": "Double", "value": 1} for n, a in aliases.items()
        ]
        line.deliver(method, *device, metrics)
    assert addressee(feed.codec.setpoint_command(26.0), controls | own) == "sp"
    feed.codec.reset()
    feed.wait(3.4)
    assert addressee(feed.commands[2], controls | own) == "Node Control/Rebirth"


def test_any_other_node_gets_the_name_alone(line):
    line.deliver("publishNodeBirth", [])
    line.deliver(
        "publishDeviceBirth", "kiln", [{"name": "sp", "alias": 7, "type": "Double", "value": 1}]
    )
    [metric] = line.command(line.feed.codec.setpoint_command(26.0))["metrics"]
    assert metric == {"name": "sp", "type": "Double", "value": 26}


def test_a_misspelt_metric_gets_the_nearest_name(line):
    feed = line.start(LOOP.replace("kc = {}", 'kc = { metric = "othre" }'))
    line.births()
    assert feed.rejects == ["plant/line1/kiln has no metric othre. Did you mean 'other'?"]


def test_any_damage_to_real_payloads_gives_finite_samples_or_a_reject(line):
    metrics = [
        {"name": name, "alias": ALIASES[name], "type": "Float", "value": value}
        for name, value in BORN.items()
    ]
    calls = ["publishDeviceBirth"] + ["publishDeviceData"] * 3
    real = [line.publish(call, "kiln", metrics) for call in calls]

    @given(st.integers(0, 3), st.integers(0, 150), st.binary(max_size=8), st.integers(0, 8))
    def damage(victim, place, patch, cut):
        feed = Feed(LOOP + "hold.period = 1")
        for index, (topic, payload, _) in enumerate(real):
            damaged = payload[:place] + patch + payload[place + cut :]
            feed.send(topic, damaged if index == victim else payload, at=index)
        assert all(math.isfinite(x) for row in feed.column("t", "sp", "pv", "out") for x in row)

    damage()


@given(st.sampled_from(["NBIRTH/n", "NDEATH/n", "DBIRTH/n/kiln", "DDATA/n/kiln"]), st.binary())
def test_arbitrary_bytes_give_no_sample(topic, payload):
    assert Feed(LOOP).send(f"spBv1.0/plant/{topic}", payload) == []


def test_a_body_that_inflates_without_end_is_rejected():
    body = zlib.compress(bytes(20 * 2**20))
    feed, payload = Feed(LOOP), wire._Payload(uuid=b"SPBV1.0_COMPRESSED", body=body)
    feed.send("spBv1.0/plant/DDATA/line1/kiln", payload.SerializeToString())
    assert "too large" in feed.rejects[0]


def test_without_protobuf_the_extra_is_named(tmp_path):
    path = tmp_path / "margintune.toml"
    path.write_text(f'gateway = "lab"\n[loops.x]{LOOP}')
    code = "import sys; sys.modules['google.protobuf'] = None; import margintune.cli as c; c.main()"
    command = [sys.executable, "-c", code, "check", "--offline", path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert "margintune[sparkplug]" in result.stderr
