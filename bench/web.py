"""Reading through the gateway and the mount, and how soon a node answers."""

import contextlib
import json
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import wan
from catalog import LOOPBACK, median, seconds
from peers import MIB, run
from sites import DATASET, PORTS, Settings, Site, workload

FILE = "run000/file000000.dat"


@contextlib.contextmanager
def running(argv: list[str], ready: Callable[[], bool]) -> Iterator[None]:
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL) as process:
        try:
            while not ready():
                if process.poll() is not None:
                    raise RuntimeError(f"{argv} did not start")
                time.sleep(0.02)
            yield
        finally:
            process.terminate()


def curl(site: Site, port: int, path: str) -> list[str]:
    return [*site.host.enter, "curl", "-fsS", "--oauth2-bearer", site.ferry("token").strip(),
            f"http://127.0.0.1:{port}/data/{DATASET.replace(':', '/')}/{path}"]


def local(s: Settings) -> str:
    size, port, theirs = 2048 * MIB, next(PORTS), f"127.0.0.1:{next(PORTS)}"
    with workload(1, size, s.dir) as source:
        origin, rclone = Site("origin", LOOPBACK, source.parent).found(), ["curl", "-fs", f"http://{theirs}/{FILE}"]
        with origin.serving("--http", f"127.0.0.1:{port}"), running(
                ["rclone", "-q", "serve", "http", "--addr", theirs, str(source)],
                lambda: subprocess.run([*rclone, "-I"], stdout=subprocess.DEVNULL).returncode == 0):
            origin.ferry("publish", source, "--as", DATASET)
            ours = curl(origin, port, FILE)
            run("sh", "-c", '"$@" | cmp - "$0"', source / FILE, *ours)
            rounds = [[seconds(lambda: run(*argv, "-o", os.devnull)) for argv in (ours, rclone)] for _ in range(s.runs)]
    ratios, (ferry, peer) = sorted(b / a for a, b in rounds), (statistics.median(column) for column in zip(*rounds))
    return (f"{peer / ferry:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.9): "
            f"ferry {size / ferry / 1e6:.0f} MB/s, rclone {size / peer / 1e6:.0f} MB/s")


def scattered(s: Settings) -> str:
    """Each run asks a gateway that has only joined for 100 ranges of 16 KiB, 100 ms from the holder."""
    size, lines = 5 << 30, []
    with workload(1, size, s.dir) as source, wan.network(2, 100, 10_000, 0) as network:
        origin = Site("origin", network.hosts[0], source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(s.runs):
                near, port = Site(f"near{n}", network.hosts[1], source.parent).join(origin, "site"), next(PORTS)
                with near.serving("--http", f"127.0.0.1:{port}"), tempfile.NamedTemporaryFile() as out, (source / FILE).open("rb") as file:
                    argv, took = curl(near, port, FILE), []
                    run(*argv, "-I")
                    for _ in range(2):
                        starts = sorted(chunk * MIB + 4096 for chunk in random.sample(range(size // MIB), 100))
                        took.append(seconds(lambda: run(*argv, "-o", out.name, "-r", ",".join(f"{at}-{at + 16383}" for at in starts))))
                        body = Path(out.name).read_bytes()
                        if not all(os.pread(file.fileno(), 16384, at) in body for at in starts):
                            raise RuntimeError("a range differs")
                    moved = json.loads(near.ferry("link", "ls", "--json").splitlines()[-1])["received_bytes"]
                    lines.append(f"{took[0]:.2f} s and then {took[1]:.2f} s, with {moved / MIB / 2:.0f} chunks each")
    return "; ".join(lines)


def mount(s: Settings) -> str:
    """A laptop with no daemon reads a file through a fresh mount, and another gets it."""
    size, rounds = 2048 * MIB, []
    with workload(1, size, s.dir) as source:
        origin, at = Site("origin", LOOPBACK, source.parent).found(), source.with_name("mount")
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(s.runs):
                reader, getter = (Site(f"{name}{n}", LOOPBACK, source.parent).join(origin, "guest") for name in ("reader", "getter"))
                file = at / DATASET.replace(":", "/") / FILE
                with running(reader.argv("mount", at), at.is_mount), tempfile.TemporaryDirectory(dir=s.dir) as to:
                    os.remove(shutil.copy(source / FILE, to))  # a virtual machine is slow to touch memory for the first time
                    rounds.append((seconds(lambda: run("dd", f"if={file}", f"of={os.devnull}", "bs=128k", "status=none")),
                                   seconds(lambda: getter.ferry("get", DATASET, to))))
                    run("cmp", file, source / FILE)
    ratios, (mounted, got) = sorted(b / a for a, b in rounds), (statistics.median(column) for column in zip(*rounds))
    return (f"{got / mounted:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.5): "
            f"mount {size / mounted / 1e6:.0f} MB/s, get {size / got / 1e6:.0f} MB/s")


def status(s: Settings) -> str:
    with workload(1000, 4096, s.dir) as source:
        origin = Site("origin", LOOPBACK, source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            return f"{1000 * median(50, lambda: origin.ferry('status')):.0f} ms (target under 50)"
