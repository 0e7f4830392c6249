"""One heater, simulated with SciPy, behind the payloads of several kinds of controller.

Each rig converts its own gains, by the formulas of the firmware that it imitates.
"""

import json
import queue
import random
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from margintune.pid import PID
from margintune.plant import Plant
from tests.support.broker import Recorder
from tests.support.edge_node import EdgeNode
from tests.support.scipy_loop import SampledPID, SampledPlant

EXAMPLES = Path(__file__).parents[2] / "examples"
PLANT = Plant([20.0], [240.0, 64.0, 1.0], 5.0)  # K for full drive
SLUGGISH = PID(0.125, 90.0)
PERIOD = 1.0


def example_loop(name):
    """The loop's tables of a file in examples/."""
    text = (EXAMPLES / f"{name}.toml").read_text()
    return text[text.index("[loops.") :]


class Rig:
    """Runs on its own thread, with a sample every `pace` seconds. The drive is from 0 to 1."""

    commands = ()

    def __init__(self, broker, pace=0.01):
        self.setpoint = 30.0
        self.controller = SampledPID(SLUGGISH, PERIOD, output=0.5, limits=(0.0, 1.0))
        self._broker, self._pace = broker, pace
        self._plant = SampledPlant(PLANT, PERIOD, level=30.0, output=0.5)
        self._noise = random.Random(type(self).__name__)
        self._inbox = queue.SimpleQueue()
        self._stop = threading.Event()

    def __enter__(self):
        with ExitStack() as stack:
            self.connect(stack)
            thread = threading.Thread(target=self._run)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._stop.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    @property
    def pid(self):
        return self.controller.pid

    @property
    def received(self):
        return self.client.messages

    def connect(self, stack):
        self.client = stack.enter_context(Recorder(self._broker, *self.commands))
        self.client.heard = self._inbox.put

    def send(self, topic, payload, retain=False):
        self.client.publish(topic, payload, retain=retain, qos=0)

    def change(self, **gains):
        self.controller.retune(replace(self.pid, **gains))

    def _run(self):
        t = 0.0
        while not self._stop.is_set():
            # One command in each scan, so that gains on separate topics are seen half written.
            if not self._inbox.empty():
                self.obey(self._inbox.get())
            pv = self._plant.pv + self._noise.gauss(0.0, 0.005)
            out = self.controller.step(self.setpoint, pv)
            self._plant.step(out)
            self.report(t, pv, out)
            t += PERIOD
            time.sleep(self._pace)


class DefaultRig(Rig):
    """`reports` is how it gives Ti: in seconds, in minutes, or no gains at all."""

    def __init__(self, broker, name="plain", reports="s", **options):
        super().__init__(broker, **options)
        self.name, self.reports, self.commands = name, reports, [f"rig/{name}/set/+"]
        self.config = f"""
[loops.{name}]
data_topic = "rig/{name}/data"
setpoint_topic = "rig/{name}/set/setpoint"
gains_topic = "rig/{name}/set/gains"
authority = "tune"
amplitude = 1.0
pv_limits = [20.0, 60.0]
output_limits = [0.0, 1.0]
"""

    def report(self, t, pv, out):
        sample = {"t": t, "sp": self.setpoint, "pv": pv, "out": out}
        if self.reports:
            sample |= {"kc": self.pid.kc, "ti": self.pid.ti / (60 if self.reports == "min" else 1)}
        self.send(f"rig/{self.name}/data", sample)

    def obey(self, message):
        if message.topic.endswith("setpoint"):
            self.setpoint = float(message.payload)
        else:
            self.change(kc=message.json["kc"], ti=message.json["ti"])


class EsphomeRig(Rig):
    """Bare retained numbers, a topic each, as examples/esphome.yaml publishes them.

    The time of arrival cannot serve a rig that is faster than real time, so its uptime does.
    """

    name, commands = "bath", ("bath/+/+/command", "bath/+/+/+/command")
    config = example_loop("esphome").replace("\nuptime = ", "\ntime = ")

    def connect(self, stack):
        super().connect(stack)
        self.numbers = {"kp": self.pid.kc, "ki": self.pid.ki, "kd": 0.0}
        self.saved = None
        self.state("climate/pid/target_temperature", f"{self.setpoint:.1f}")
        self.state("climate/pid/mode", "heat")

    def state(self, entity, text):
        self.send(f"bath/{entity}/state", text, retain=True)

    def report(self, t, pv, out):
        self.state("sensor/temperature", f"{pv:.2f}")
        self.state("sensor/pid_result", f"{100 * out:.1f}")
        for name, value in self.numbers.items():
            self.state(f"sensor/{name}", f"{value:.10f}")
        self.state("sensor/uptime", f"{t:.0f}")

    def obey(self, message):
        entity = message.topic[len("bath/") : -len("/command")]
        if (entity, message.payload) == ("button/save_gains", b"PRESS"):
            self.saved = (self.setpoint, self.pid)
            return
        value = float(message.payload)
        if entity.endswith("target_temperature"):
            self.setpoint = value
            self.state(entity, f"{value:.1f}")
        else:
            self.numbers[entity[-2:]] = value
            self.change(kc=self.numbers["kp"], ti=self.numbers["kp"] / self.numbers["ki"])
            self.state(entity, f"{value:f}")


class TasmotaRig(Rig):
    """Nested JSON in °F with two decimals, a clock without a zone, and a proportional band.

    A report is built before the PID gets the new reading, so its PID block is one reading behind.
    """

    name, commands, config = "oven", ("cmnd/oven/+",), example_loop("tasmota")

    _block = None

    def report(self, t, pv, out):
        pid = {"PidSp": self.setpoint * 1.8 + 32, "PidPb": 1.8 / self.pid.kc, "PidTi": self.pid.ti}
        pid |= {"PidTd": self.pid.td, "PidAuto": 1, "PidPower": out, "PidPv": pv * 1.8 + 32}
        pid, self._block = self._block or pid, pid
        payload = {
            "Time": (datetime(2026, 1, 2, 23, 55) + timedelta(seconds=t)).isoformat(),
            "DS18B20-1": {"Id": "01144A0CB2AA", "Temperature": round(pv * 1.8 + 32, 2)},
            "PID": {key: round(value, 2) for key, value in pid.items()},
            "TempUnit": "F",
        }
        self.send("tele/oven/STATE", json.dumps({"Time": payload["Time"], "UptimeSec": round(t)}))
        self.send("tele/oven/SENSOR", json.dumps(payload))

    def obey(self, message):
        command, value = message.topic[-2:].lower(), float(message.payload)
        if command == "sp":
            self.setpoint = (value - 32) / 1.8
        else:
            self.change(**{"kc": 1.8 / value} if command == "pb" else {command: value})


class SparkplugRig(Rig):
    """32-bit floats by alias and only on a change, an output in percent and Ti in minutes."""

    name, config = "kiln", example_loop("sparkplug")

    def connect(self, stack):
        self._node = stack.enter_context(EdgeNode(self._broker.url))
        self._inbox, self._sent = self._node.events, None
        self.rebirths = 0

    def report(self, t, pv, out):
        values = {"SP": self.setpoint, "PV": round(pv, 2), "CV": 100 * out}
        values |= {"Kc": 100 * self.pid.kc, "Ti": self.pid.ti / 60}
        stamp = {"timestamp": 1_767_323_045_000 + round(1000 * t)}
        metrics = {
            name: {"alias": alias, "type": "Float", "value": value}
            for alias, (name, value) in enumerate(values.items())
        }
        if self._sent is None:
            named = [metric | {"name": f"Loop/{name}"} for name, metric in metrics.items()]
            self._node.call("publishNodeBirth", stamp | {"metrics": []})
            self._node.call("publishDeviceBirth", "kiln", stamp | {"metrics": named})
        elif changed := [metrics[name] for name in values if values[name] != self._sent[name]]:
            self._node.call("publishDeviceData", "kiln", stamp | {"metrics": changed})
            self._node.call("publishDeviceData", "another", stamp | {"metrics": []})
        self._sent = values

    def obey(self, event):
        for metric in event["metrics"]:
            match metric["name"]:
                case "Node Control/Rebirth":
                    self._sent = None
                    self.rebirths += 1
                case "Loop/SP":
                    self.setpoint = metric["value"]
                case "Loop/Kc":
                    self.change(kc=metric["value"] / 100)
                case "Loop/Ti":
                    self.change(ti=metric["value"] * 60)
