"""`margintune init` and `margintune check`, against rigs on a real broker."""

import json
import random
import re

import pytest

from margintune.config import load, loads
from tests.support import dialects
from tests.support.broker import Broker, Recorder, free_port

PATIENT = ("--seconds", 60)


@pytest.fixture
def broker():
    with Broker() as broker:
        yield broker


@pytest.fixture
def path(tmp_path):
    return tmp_path / "margintune.toml"


@pytest.fixture
def check(cli, broker, path):
    """The status, and the findings of the only loop."""

    def run(loop, *options):
        path.write_text(f'gateway = "lab"\n[broker]\nurl = "{broker.url}"\n{loop}')
        status, out, _ = cli("check", path, "--json", *options)
        [found] = json.loads(out)["loops"].values()
        return status, found

    return run


def test_init_writes_a_valid_file_that_only_observes_and_never_overwrites(cli, path):
    assert cli("init", path, "--gateway", "pi", "--loop", "oven").status == 0
    assert load(path).loops["oven"].authority == "observe"
    assert "oven (observe) listens to rig/oven/data" in cli("check", path, "--offline").out
    assert cli("init", path).status == 2
    assert load(path).gateway == "pi"
    assert cli("init", path, "--force", "--gateway", "new").status == 0
    assert load(path).gateway == "new"


def test_the_settings_that_init_leaves_as_comments_are_valid(cli):
    config = loads(re.sub(r"(?m)^# (?=\w+ = |\[)", "", cli("init", "-").out))
    assert (config.web.port, config.loops["peltier"].amplitude) == (8080, 1.0)


@pytest.mark.parametrize(
    "arguments",
    [("--listen", "a/#/b"), ("--listen", ""), ("--loop", "a b"), ("--listen", "#", "--seconds", 0)],
)
def test_init_refuses_bad_options(cli, path, arguments):
    status, _, err = cli("init", path, *arguments)
    assert (status, path.exists()) == (2, False)
    assert arguments[-2] in err


def test_init_writes_no_file_when_it_hears_nothing(cli, broker, path):
    status, _, err = cli("init", path, "--broker", broker.url, "--listen", "#", "--seconds", 0.3)
    assert (status, path.exists()) == (3, False)
    assert "No rig was heard" in err


@pytest.mark.parametrize("kind", [dialects.TasmotaRig, dialects.SparkplugRig])
def test_a_suggested_file_passes_the_check(cli, broker, path, kind):
    with kind(broker) as rig:
        listen = ("--broker", broker.url, "--listen", "#", "--seconds", 3, "--rebirth")
        assert cli("init", path, *listen).status == 0
        status, out, _ = cli("check", path, rig.name, "--rebirth", *PATIENT)
    assert status == 0, out
    assert "one every 1 s" in out
    assert 'A test could run with authority = "experiment"' in out


def test_check_measures_the_signals_and_publishes_nothing(check, broker):
    with dialects.DefaultRig(broker, pace=0.002) as rig, Recorder(broker) as everything:
        status, found = check(rig.config, *PATIENT)
    assert (status, found["ready"], found["period"], found["missing"]) == (0, True, 1.0, [])
    assert found["noise"] == pytest.approx(0.005, rel=0.6)
    assert found["output_kick"] == pytest.approx(0.125 * found["test_size"])
    assert {heard.topic for heard in everything.messages} == {"rig/plain/data"}


def test_check_does_not_even_ask_for_a_rebirth_unless_told_to(check, broker):
    with dialects.SparkplugRig(broker) as rig:
        with Recorder(broker) as client:
            client.wait("spBv1.0/plant/DDATA/#")
        status, found = check(rig.config, "--seconds", 1)
    assert (status, rig.rebirths, found["missing"]) == (3, 0, ["a birth of plant/line1/kiln"])
    assert "--rebirth" in found["notes"][0]


class CoarseRig(dialects.DefaultRig):
    def report(self, t, pv, out):
        super().report(t, 30.0 + 0.5 * (random.Random(t // 2).random() < 0.5), 0.5)


def test_check_finds_a_sensor_too_coarse_for_the_amplitude(check, broker):
    with CoarseRig(broker, reports=None, pace=0.002) as rig:
        status, found = check(rig.config.replace("amplitude = 1.0", "amplitude = 0.1"), *PATIENT)
    assert (status, found["resolution"]) == (3, 0.5)
    assert found["reason"] == "too_little_signal"


def test_check_names_a_wrong_path_and_a_silent_topic(check, broker):
    wrong = dialects.TasmotaRig.config.replace("PID.PidPv", "DS18B20.Temperature")
    with dialects.TasmotaRig(broker, pace=0.002):
        status, found = check(wrong, "--seconds", 2)
    assert (status, found["samples"]) == (3, 0)
    assert found["missing"] == ["pv (DS18B20.Temperature on tele/oven/SENSOR)"]
    assert "Did you mean 'DS18B20-1.Temperature'?" in found["rejections"][0]
    status, found = check(wrong, "--seconds", 0.3)
    assert (status, found["reason"], found["rejected"]) == (3, "waiting", 0)


def test_check_says_what_an_acl_could_hide_from_it(check):
    _, found = check(f'username = "me"\n{dialects.TasmotaRig.config}', "--seconds", 0.1)
    reading, writing = (note for note in found["notes"] if "ACL" in note)
    assert "tele/oven/SENSOR" in reading
    assert "cmnd/oven/" in writing


def test_check_without_a_broker_or_with_a_wrong_name(cli, path):
    cli("init", path, "--broker", f"mqtt://127.0.0.1:{free_port()}")
    status, _, err = cli("check", path)
    assert (status, "Cannot use the broker" in err) == (1, True)
    status, _, err = cli("check", path, "peltir")
    assert (status, "Did you mean peltier?" in err) == (2, True)


def test_check_sees_gains_in_the_wrong_unit_from_the_noise_alone(check, broker):
    with dialects.DefaultRig(broker, reports="min", pace=0.002) as rig:
        status, found = check(rig.config, *PATIENT)
    assert (status, found["reason"]) == (3, "controller_mismatch")
