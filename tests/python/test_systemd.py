"""The units, and the daemon's side of socket activation, readiness and the watchdog."""

import os
import queue
import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

import lensd
from conftest import BIN, INPUT, ROOT

SETTINGS = ROOT / "systemd/lensd.conf"


@pytest.fixture
def units(tmp_path):
    service = (ROOT / "systemd/lensd.service.in").read_text()
    (tmp_path / "lensd.service").write_text(
        service.replace("@bindir@", str(BIN)).replace("@sysconfdir@", "/etc")
    )
    (tmp_path / "lensd.socket").write_text((ROOT / "systemd/lensd.socket").read_text())
    return tmp_path / "lensd.service", tmp_path / "lensd.socket"


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


def test_the_units_verify_and_a_misspelt_key_would_not(units):
    verify = ["verify", "--man=no", "--recursive-errors=no", *units]
    done = analyze(*verify)
    assert (done.returncode, done.stderr) == (0, "")
    units[0].write_text(units[0].read_text().replace("PrivateTmp", "PrivateTemp"))
    assert analyze(*verify).returncode != 0


def test_the_exposure_is_low(units):
    report = analyze("security", "--offline=true", units[0]).stdout
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1]) <= 3.0


def test_the_settings_file_covers_every_flag_with_its_default(tmp_path):
    usage = subprocess.check_output([BIN / "lensd", "--help"], text=True)
    flags = dict(re.findall(r"^  --(\S+) .*?(?:\((\S+)\))?$", usage.split("  --config")[0], re.M))
    settings = dict(re.findall(r"^#([a-z-]+) = (.*)", SETTINGS.read_text(), re.M))
    assert flags.keys() == settings.keys()
    assert all(settings[name] == value for name, value in flags.items() if value and name != "bind")
    live = tmp_path / "live.conf"
    live.write_text(re.sub(r"^#([a-z-]+ = )", r"\1", SETTINGS.read_text(), flags=re.M))
    subprocess.run([BIN / "lensd", "--config", live, "--version"], check=True)
    live.write_text("threads = 2\nthread = 1\n")
    done = subprocess.run([BIN / "lensd", "--config", live], capture_output=True, text=True)
    assert done.returncode == 2 and "live.conf:2: there is no setting 'thread'" in done.stderr


def test_flags_override_the_settings_file(start_daemon, tmp_path):
    (tmp_path / "c").write_text("threads = 3\nmax-models = 7\n")
    status = start_daemon("--threads", "1", "--config", tmp_path / "c").client.status()
    assert (status["threads"], status["model_store"]["limit"]) == (1, 7)


def test_activation_readiness_watchdog_and_stopping(tmp_path):
    notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    notices.bind(str(tmp_path / "notify"))
    heard = queue.Queue()

    def listen():  # always, as systemd does: a sender waits while the socket is full
        while "STOPPING=1" not in (notice := notices.recv(1024).decode()):
            heard.put(notice)
        heard.put(notice)

    def expect(text):
        while text not in heard.get(timeout=60):
            pass

    threading.Thread(target=listen, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = [f"NOTIFY_SOCKET={tmp_path}/notify", "WATCHDOG_USEC=200000", "JOURNAL_STREAM=1:1"]
    process = subprocess.Popen(
        ["systemd-socket-activate", "-l", tmp_path / "s", "-l", f"127.0.0.1:{port}"]
        + [f"--setenv={setting}" for setting in environment]
        + [BIN / "lensd", "--config", SETTINGS, "--device", "cpu", "--isa", "baseline"],
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        client = lensd.Client(f"ipc://{tmp_path}/s", timeout=60)
        assert client.status()["pid"] == process.pid
        expect("READY=1")
        assert lensd.Client(f"tcp://127.0.0.1:{port}", timeout=60).status()["pid"] == process.pid
        expect("WATCHDOG=1")

        # A huge row outlasts this watchdog's period, but holds up neither it nor others.
        families = [lensd.Family(2, [[9 + i, 1], [-7, 2 + i]]) for i in range(50)]
        halos = [lensd.Halo(12, x=1e-4 * h, core=30, v_disp=3) for h in range(10000)]
        slow = lensd.Model(halos, z_lens=0.3, families=families)
        asking = threading.Thread(target=client.chi2, args=[slow])
        asking.start()
        other, small = (
            lensd.Client(f"ipc://{tmp_path}/s", timeout=60),
            lensd.Model(halos[:1], z_lens=0.3, families=families[:1]),
        )
        while not other.status()["models"]:
            expect("WATCHDOG=1")
        for _ in range(heard.qsize() + 4):
            expect("WATCHDOG=1")
        assert (
            other.gradient(small, size=8).values.shape == (2, 8, 8) and other.chi2(small).chi2 > 0
        )
        assert asking.is_alive()
        asking.join()

        process.send_signal(signal.SIGTERM)
        expect("STOPPING=1")
        assert "\n<6>ready: " in process.communicate()[1] and process.returncode == 0
        assert (tmp_path / "s").exists()  # it is systemd's to remove
    finally:
        process.kill()


class Manager:
    """A real systemd, with mounts and processes of its own, that runs our units. It has none of
    the system's accounts for lensd, so those lines are left out."""

    def __init__(self, folder):
        self.folder, units = folder, folder / "units"
        units.mkdir()
        for name in ("lensd.service.in", "lensd.socket"):
            text = (ROOT / "systemd" / name).read_text()
            text = text.replace("@bindir@", "/run/programs").replace("@sysconfdir@", "/run/etc")
            text = re.sub(r"^(User|SocketUser|SocketGroup)=.*", "", text, flags=re.M)
            (units / name.removesuffix(".in")).write_text(text)
        for name in ("default", "basic", "sockets", "shutdown"):
            (units / f"{name}.target").write_text("[Unit]\nDefaultDependencies=no\n")
        script = f"""
            mount -t tmpfs none /run && mkdir -p /run/systemd/system /run/manager /run/etc/lensd
            mkdir /run/programs && mount --bind {BIN} /run/programs
            ln -s /run/manager/systemd/inaccessible /run/systemd/inaccessible
            mount -t tmpfs none /sys/fs/cgroup && mkdir /sys/fs/cgroup/systemd
            mount -t cgroup -o none,name=systemd none /sys/fs/cgroup/systemd || exit 1
            SYSTEMD_UNIT_PATH={units} exec /lib/systemd/systemd --user --log-target=console"""
        namespaces = "--mount --pid --net --cgroup --fork --kill-child --mount-proc"
        self.environment = os.environ | {"XDG_RUNTIME_DIR": "/run/manager"}
        self.process = subprocess.Popen(
            ["unshare", *namespaces.split(), "sh", "-c", f"({script}\n); true"],
            env=self.environment,
            start_new_session=True,
        )

    def __call__(self, *command):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text()
        enter = ["nsenter", "--mount", "--pid", "--net", "--target", children.strip() or "0"]
        return subprocess.run(
            [*enter, *map(str, command)], env=self.environment, capture_output=True, text=True
        )

    def control(self, *arguments):
        return self("systemctl", "--user", *arguments)

    def write(self, name, text):
        assert self("sh", "-c", 'printf "%s" "$1" >/run/etc/lensd/$0', name, text).returncode == 0


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.fixture
def manager(tmp_path):
    if subprocess.run(
        ["unshare", "--mount", "--pid", "--net", "--cgroup", "--fork", "true"]
    ).returncode:
        pytest.skip("private namespaces need root")
    manager = Manager(tmp_path)
    until(
        lambda: (
            manager.process.poll() is not None or not manager.control("show-environment").returncode
        )
    )
    if manager.process.poll() is not None:
        pytest.skip("systemd cannot run here")
    yield manager
    manager.process.kill()
    manager.process.wait()


def test_the_real_units_outlive_a_typo_and_a_bad_reload_fails(manager):
    def status():
        return manager(BIN / "lensctl", "status", "--prometheus", "--timeout", 1)

    def restarts():
        return int(manager.control("show", "--value", "-pNRestarts", "lensd.service").stdout)

    manager.write("lensd.conf", "threds = 1\n")
    assert manager.control("start", "lensd.socket").returncode == 0
    assert (status().returncode, "lensd_up 0" in status().stdout) == (1, True)
    until(lambda: restarts() > 6)  # past systemd's usual limit
    for name in ("server", "user"):
        manager(BIN / "lensctl", "keygen", f"/run/etc/lensd/{name}")
    keys = "secret-key = /run/etc/lensd/server.key\nallowed-keys = /run/etc/lensd/user.pub\n"
    manager.write("lensd.conf", f"device = cpu\n{keys}")
    until(lambda: "\nlensd_up 1\n" in status().stdout)
    assert manager.control("reload", "lensd.service").returncode == 0
    assert manager.control("restart", "lensd.service").returncode == 0
    assert manager(BIN / "lensctl", "chi2", INPUT).returncode == 0
    manager.write("user.pub", "nonsense\n")
    assert manager.control("reload", "lensd.service").returncode != 0
    assert status().returncode == 0
    assert manager.control("stop", "lensd.socket", "lensd.service").returncode == 0
    assert status().returncode == 1
