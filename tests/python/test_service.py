"""What an administrator and a remote user meet: status, cancelling, keys, settings and messages."""

import getpass
import os
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

import lensd
from conftest import BIN, ROOT

PAPER = ROOT / "examples/paper-cluster.par"


def run(program, *arguments, **options):
    return subprocess.run(
        [BIN / program, *map(str, arguments)], capture_output=True, text=True, **options
    )


def test_status_says_that_the_service_is_down(tmp_path):
    with socket.socket(socket.AF_UNIX) as unserved:
        unserved.bind(str(tmp_path / "s"))
        unserved.listen()
        done = run(
            "lensctl",
            "status",
            "--prometheus",
            "--endpoint",
            f"ipc://{tmp_path}/s",
            "--timeout",
            0.5,
        )
    assert done.returncode == 1 and done.stdout.endswith("\nlensd_up 0\n")
    assert "the service is down" in done.stderr and "failing to start" in done.stderr


@pytest.mark.skipif(Path("/run/lensd/lensd.sock").exists(), reason="a service is running here")
def test_no_private_daemon_stands_in_for_the_service_and_python_says_when_it_starts_one(caplog):
    done = run("lensctl", "status", "--timeout", 0.2)
    assert done.returncode == 1 and "down" in done.stderr and "private" not in done.stderr
    lensd.Client().close()
    assert "private daemon" in caplog.text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("threads = 2", ""),
        ("threds = 2", "c:1: there is no setting 'threds'"),
        ("isa = avx9", "avx9"),
        ("route = card", "c:1: route is 'card'"),
        ("bind = tcp://127.0.0.1", "must end with a port"),
        ("bind = tcp://0.0.0.0:7310", "open to other machines"),
        ("secret-key = server.key", "together"),
        ("secret-key = server.key\nallowed-keys = server.pub", ""),
        ("secret-key = server.key\nallowed-keys = c", "c:1: a key is 64"),
    ],
)
def test_check_config(tmp_path, text, said):
    run("lensctl", "keygen", tmp_path / "server", check=True)
    (tmp_path / "c").write_text(text)
    done = run("lensd", "--config", "c", "--check-config", cwd=tmp_path)
    assert (done.returncode != 0) == bool(said) and said in done.stderr


def tcp_port(daemon):
    return int(daemon.log.read_text().split("tcp://127.0.0.1:")[1].split()[0])


def test_the_status_names_clients_and_an_administrator_cancels_one(start_daemon, tmp_path, model):
    for name in ("server", ".lensd"):
        run("lensctl", "keygen", tmp_path / name, check=True)
    keys = "--secret-key", tmp_path / "server.key", "--allowed-keys", tmp_path / ".lensd.pub"
    daemon = start_daemon("--bind", "tcp://127.0.0.1:*", *keys)
    address = f"tcp://127.0.0.1:{tcp_port(daemon)}"
    remote = lensd.Client(address, key=tmp_path / ".lensd.key", server_key=tmp_path / "server.pub")
    for client in (daemon.client, remote):
        client.chi2(model)
    local, far = sorted(daemon.client.status()["clients"], key=lambda client: client["client"])
    assert (local["user"], local["uid"], local["pid"]) == (
        getpass.getuser(),
        os.getuid(),
        os.getpid(),
    )
    assert f"@{socket.gethostname()}"[:30] in far["user"] and far["address"] == "127.0.0.1"
    assert (tmp_path / ".lensd.pub").read_text().startswith(far["key"] + " # ")
    shown = run("lensctl", "status", "--endpoint", daemon.endpoint).stdout
    assert f"pid {os.getpid()}" in shown and f"at 127.0.0.1, key {far['key'][:12]}" in shown

    with pytest.raises(lensd.LensdError, match="only root"):
        remote.cancel_client(local["client"])
    for wrong, said in (("99", "no client 99"), ("1x", "not a client's number")):
        assert said in run("lensctl", "cancel", wrong, "--endpoint", daemon.endpoint).stderr
    run("lensctl", "cancel", far["client"], "--endpoint", daemon.endpoint, check=True)
    with pytest.raises(lensd.LensdError, match="cancelled by an administrator"):
        remote.chi2(model)
    assert daemon.client.chi2(model).chi2 > 0


def test_a_socket_that_we_may_not_use_is_a_permission_error(start_daemon):
    daemon = start_daemon()
    Path(daemon.endpoint[6:]).chmod(0)
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
    command = [*powerless, BIN / "lensctl", "status", "--endpoint", daemon.endpoint]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "permission denied" in done.stderr


def test_a_band_may_take_longer_than_the_timeout_on_a_slow_link(start_daemon, model):
    port = tcp_port(start_daemon("--bind", "tcp://127.0.0.1:*"))

    def carry(source, target, pause):
        while data := source.recv(16384):
            target.sendall(data)
            time.sleep(pause)

    def link(listener):
        near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        threading.Thread(target=carry, args=(near, far, 0), daemon=True).start()
        carry(far, near, 0.05)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=link, args=[listener], daemon=True).start()
        client = lensd.Client(f"tcp://127.0.0.1:{listener.getsockname()[1]}", timeout=1.5)
        assert client.gradient(model, size=256).values.shape == (2, 256, 256)  # 3.2 s at least


def test_a_refused_or_killed_map_leaves_nothing_on_the_disk(start_daemon, tmp_path):
    def written(process):
        return int(Path(f"/proc/{process.pid}/io").read_text().split("wchar: ")[1].split()[0])

    strict, willing = start_daemon("--max-work", "1e6"), start_daemon()
    command = [
        BIN / "lensctl",
        "gradient",
        PAPER,
        "--size",
        "8000",
        "-o",
        tmp_path / "m.fits",
        "--endpoint",
    ]
    with subprocess.Popen([*command, strict.endpoint], stderr=subprocess.PIPE) as process:
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        assert b"max-work" in process.stderr.read() and written(process) < 1e5
    with subprocess.Popen([*command, willing.endpoint]) as process:
        while written(process) < 1e6:
            time.sleep(0.01)
        process.kill()
    assert not list(tmp_path.iterdir())
