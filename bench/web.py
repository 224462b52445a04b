"""Measures reads through the HTTP gateway and the mount, and how quickly a node answers a command."""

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

FILE = "run000/file000000.dat"  # the first file that workload() writes
RANGE_SIZE = 16384


@contextlib.contextmanager
def running(argv: list[str], ready: Callable[[], bool]) -> Iterator[None]:
    """Starts a program, waits until ready() is true, and stops the program when the with block ends."""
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
    """Returns the command line that downloads a file of the dataset from a site's gateway."""
    token = site.ferry("token").strip()
    url = f"http://127.0.0.1:{port}/data/{DATASET.replace(':', '/')}/{path}"
    return [*site.host.enter, "curl", "-fsS", "--oauth2-bearer", token, url]


def local(settings: Settings) -> str:
    """Compares the gateway with `rclone serve http` at serving a large file from the local disk."""
    size = 2048 * MIB
    port = next(PORTS)
    rclone_address = f"127.0.0.1:{next(PORTS)}"
    from_rclone = ["curl", "-fs", f"http://{rclone_address}/{FILE}"]

    def rclone_is_ready() -> bool:
        return subprocess.run([*from_rclone, "-I"], stdout=subprocess.DEVNULL).returncode == 0

    ferry_times = []
    rclone_times = []
    with workload(1, size, settings.dir) as source:
        origin = Site("origin", LOOPBACK, source.parent).found()
        serve_rclone = ["rclone", "-q", "serve", "http", "--addr", rclone_address, str(source)]
        with origin.serving("--http", f"127.0.0.1:{port}"), running(serve_rclone, rclone_is_ready):
            origin.ferry("publish", source, "--as", DATASET)
            from_ferry = curl(origin, port, FILE)
            run("sh", "-c", '"$@" | cmp - "$0"', source / FILE, *from_ferry)
            for _ in range(settings.runs):
                ferry_times.append(seconds(lambda: run(*from_ferry, "-o", os.devnull)))
                rclone_times.append(seconds(lambda: run(*from_rclone, "-o", os.devnull)))

    ratios = sorted(theirs / ours for ours, theirs in zip(ferry_times, rclone_times))
    ours = statistics.median(ferry_times)
    theirs = statistics.median(rclone_times)
    return (f"{theirs / ours:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.9): "
            f"ferry {size / ours / 1e6:.0f} MB/s, rclone {size / theirs / 1e6:.0f} MB/s")


def time_ranges(download: list[str], original: Path, size: int) -> float:
    """Times one request for 100 ranges, each in a different random chunk, and checks them against the original file."""
    chunks = random.sample(range(size // MIB), 100)
    starts = sorted(chunk * MIB + 4096 for chunk in chunks)
    ranges = ",".join(f"{start}-{start + RANGE_SIZE - 1}" for start in starts)

    with tempfile.NamedTemporaryFile() as out, original.open("rb") as file:
        took = seconds(lambda: run(*download, "-o", out.name, "-r", ranges))
        body = Path(out.name).read_bytes()
        if not all(os.pread(file.fileno(), RANGE_SIZE, start) in body for start in starts):
            raise RuntimeError("a range differs")
    return took


def scattered(settings: Settings) -> str:
    """Times two requests for 100 ranges of 16 KiB each, through a gateway that is 100 ms from the file's holder.

    Each run uses a site that has just joined, so its first request starts with nothing cached.
    """
    size = 5 << 30
    lines = []
    with workload(1, size, settings.dir) as source, wan.network(2, rtt_ms=100, mbit=10_000) as network:
        origin = Site("origin", network.hosts[0], source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(settings.runs):
                near = Site(f"near{n}", network.hosts[1], source.parent).join(origin, "site")
                port = next(PORTS)
                with near.serving("--http", f"127.0.0.1:{port}"):
                    download = curl(near, port, FILE)
                    run(*download, "-I")
                    first = time_ranges(download, source / FILE, size)
                    second = time_ranges(download, source / FILE, size)

                    links = near.ferry("link", "ls", "--json").splitlines()
                    moved = json.loads(links[-1])["received_bytes"]
                    lines.append(f"{first:.2f} s and then {second:.2f} s, with {moved / MIB / 2:.0f} chunks each")
    return "; ".join(lines)


def mount(settings: Settings) -> str:
    """Compares reading a file through a new mount with `ferry get`. Each runs on a new laptop that has no daemon."""
    size = 2048 * MIB
    mount_times = []
    get_times = []
    with workload(1, size, settings.dir) as source:
        origin = Site("origin", LOOPBACK, source.parent).found()
        mount_point = source.with_name("mount")
        file = mount_point / DATASET.replace(":", "/") / FILE
        read_file = ["dd", f"if={file}", f"of={os.devnull}", "bs=128k", "status=none"]
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(settings.runs):
                reader = Site(f"reader{n}", LOOPBACK, source.parent).join(origin, "guest")
                getter = Site(f"getter{n}", LOOPBACK, source.parent).join(origin, "guest")
                mounting = running(reader.argv("mount", mount_point), mount_point.is_mount)
                with mounting, tempfile.TemporaryDirectory(dir=settings.dir) as to:
                    # Warm up, because a virtual machine is slow the first time that it touches memory.
                    warm_up_copy = shutil.copy(source / FILE, to)
                    os.remove(warm_up_copy)

                    mount_times.append(seconds(lambda: run(*read_file)))
                    get_times.append(seconds(lambda: getter.ferry("get", DATASET, to)))
                    run("cmp", file, source / FILE)

    ratios = sorted(got / mounted for mounted, got in zip(mount_times, get_times))
    mounted = statistics.median(mount_times)
    got = statistics.median(get_times)
    return (f"{got / mounted:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.5): "
            f"mount {size / mounted / 1e6:.0f} MB/s, get {size / got / 1e6:.0f} MB/s")


def status(settings: Settings) -> str:
    """Times `ferry status` at a running site that holds a thousand files."""
    with workload(1000, 4096, settings.dir) as source:
        origin = Site("origin", LOOPBACK, source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            took = median(50, lambda: origin.ferry("status"))
    return f"{1000 * took:.0f} ms (target under 50)"
