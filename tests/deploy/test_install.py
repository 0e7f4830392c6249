"""The installer and the unit, in a scratch root.

The wheels are tiny ones made here; `make check-packages` runs the installer with the real ones.
"""

import ensurepip
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from margintune.config import load
from tests.support.tools import missing, program

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
CONFIG = "etc/margintune/margintune.toml"
HISTORY = "var/lib/margintune/history"
UNIT = "etc/systemd/system/margintune.service"
ENABLED = "etc/systemd/system/multi-user.target.wants/margintune.service"


def write_wheel(folder, name, version, source="", requires=()):
    tag = f"py3-none-linux_{platform.machine()}"
    info = f"{name}-{version}.dist-info"
    metadata = [f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\nProvides-Extra: web"]
    with zipfile.ZipFile(folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", source)
        wheel.writestr(f"{info}/METADATA", "\nRequires-Dist: ".join([*metadata, *requires]))
        wheel.writestr(f"{info}/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}")
        wheel.writestr(f"{info}/entry_points.txt", f"[console_scripts]\n{name} = {name}:main")
        wheel.writestr(f"{info}/RECORD", "")


class Machine:
    def __init__(self, folder):
        self.root, self.wheels = folder / "the root", folder / "the wheels"
        (self.root / "etc").mkdir(parents=True)
        self.wheels.mkdir()
        write_wheel(self.wheels, "page", "1.0")

    def add_pip(self):
        folder = sysconfig.get_config_var("WHEEL_PKG_DIR") or f"{ensurepip.__path__[0]}/_bundled"
        shutil.copy(next(Path(folder).glob("pip-*.whl"), None) or missing("pip"), self.wheels)

    def offer(self, version, source="", requires=('page; extra == "web"',)):
        source += f"\ndef main(): print('{version}')"
        write_wheel(self.wheels, "margintune", version, source, requires)

    def install(self, *options, **variables):
        command = [DEPLOY / "install.sh", "--root", self.root, "--wheels", self.wheels, *options]
        environment = os.environ | {"PYTHON": sys.executable} | variables
        return subprocess.run(command, capture_output=True, text=True, env=environment)

    def must_install(self, *options):
        finished = self.install(*options)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    def version(self):
        return subprocess.check_output([self.root / "usr/local/bin/margintune"], text=True).strip()

    def has(self, path):
        return os.path.lexists(self.root / path)

    def releases(self):
        return list(self.root.glob("opt/margintune/release-*"))


@pytest.fixture
def machine(tmp_path):
    program("systemd-sysusers")
    return Machine(tmp_path)


@pytest.fixture
def installed(machine):
    machine.add_pip()
    machine.offer("0.9")
    machine.must_install()
    (machine.root / CONFIG).write_text("mine")
    (machine.root / HISTORY).parent.mkdir(parents=True)
    (machine.root / HISTORY).write_text("runs")
    return machine


def test_a_first_installation_gives_a_user_a_safe_configuration_and_a_valid_unit(machine):
    machine.offer("0.9")
    assert "cgroup_enable=memory" in machine.must_install()
    assert machine.version() == "0.9"
    assert machine.has("opt/margintune/current/bin/page")
    assert machine.has(ENABLED)
    assert "margintune:" in (machine.root / "etc/passwd").read_text()
    assert (machine.root / CONFIG).stat().st_mode & 0o777 == 0o640
    assert {loop.authority for loop in load(machine.root / CONFIG).loops.values()} == {"observe"}

    units = machine.root / "usr/lib/systemd/system"
    shutil.copytree("/lib/systemd/system", units, symlinks=True)
    verify = [program("systemd-analyze"), "verify", f"--root={machine.root}", "margintune.service"]
    verified = subprocess.run(verify, capture_output=True, text=True)
    # A misspelt setting is only a warning.
    assert (verified.returncode, verified.stderr) == (0, "")
    (machine.root / "opt/margintune/current").unlink()
    assert subprocess.run(verify, capture_output=True).returncode != 0


def test_an_upgrade_keeps_configuration_data_and_choices(installed):
    (installed.root / ENABLED).unlink()
    installed.must_install("--extras", "")
    installed.offer("0.10")
    (installed.root / "sys/fs/cgroup").mkdir(parents=True)
    (installed.root / "sys/fs/cgroup/cgroup.controllers").write_text("cpu memory pids")
    assert "cgroup_enable" not in installed.must_install()
    assert installed.version() == "0.10"
    assert len(installed.releases()) == 1
    assert (installed.root / CONFIG).read_text() == "mine"
    assert (installed.root / HISTORY).read_text() == "runs"
    assert not installed.has(ENABLED)
    assert not installed.has("opt/margintune/current/bin/page")


def test_a_failed_upgrade_changes_nothing(installed):
    releases = installed.releases()
    for fault in [{"requires": ["numpy"]}, {"source": "raise ImportError"}]:
        installed.offer("1.0", **fault)
        finished = installed.install()
        assert finished.returncode == 1
        assert "nothing was changed" in finished.stderr
        assert (installed.version(), installed.releases()) == ("0.9", releases)


def test_uninstalling_keeps_what_only_purging_removes(installed):
    for _ in range(2):
        installed.must_install("--uninstall")
    gone = [UNIT, ENABLED, "opt/margintune", "usr/local/bin/margintune"]
    assert not any(map(installed.has, gone))
    assert all(map(installed.has, [CONFIG, HISTORY]))
    for _ in range(2):
        installed.must_install("--purge")
    assert not list(installed.root.rglob("*margintune*"))
    assert "margintune" not in (installed.root / "etc/passwd").read_text()


def test_a_32_bit_system_on_a_64_bit_kernel_is_told_so(machine, tmp_path):
    machine.offer("0.9")
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.maxsize = 2**31 - 1")
    finished = machine.install(PYTHONPATH=str(tmp_path))
    assert finished.returncode == 2
    assert "this Python is 32-bit" in finished.stderr
    assert machine.releases() == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "holds no margintune wheel"),
        (["--wheels"], "--wheels needs"),
        (["--extras", "a b"], "--extras needs"),
        (["--extras"], "--extras needs"),
        (["--force"], "unknown option --force"),
    ],
)
def test_wrong_usage_is_named_and_touches_nothing(machine, options, cause):
    finished = machine.install(*options)
    assert finished.returncode == 2
    assert cause in finished.stderr
    assert list(machine.root.rglob("*")) == [machine.root / "etc"]
