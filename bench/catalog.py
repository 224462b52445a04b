"""Measures the catalog at scale: with a million files, and with a hundred thousand publications."""

import contextlib
import http.client
import json
import os
import shutil
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import sites
import wan
from peers import MIB, run
from sites import DATASET, Settings, Site, workload

LOOPBACK = wan.Host("127.0.0.1")
# ATTR_PATTERN extracts a file's attributes from a name that frame() made.
ATTR_PATTERN = r"(?P<site>[A-Z])-(?P<type>\w+)-(?P<start>\d+)-(?P<duration>\d+)\.gwf"
FIRST_GPS_SECOND = 1_126_000_000  # the start time in the name of frame 0
PUBLICATIONS = 100_000


def seconds(work: Callable[[], object]) -> float:
    """Runs work, and returns how long it took."""
    start = time.monotonic()
    work()
    return time.monotonic() - start


def median(runs: int, work: Callable[[], object]) -> float:
    """Runs work several times, and returns the median of the seconds that it took."""
    return statistics.median(seconds(work) for _ in range(runs))


def frame(n: int) -> str:
    """Returns the relative path of file n. The name has the form that LIGO uses for a 16-second frame of data."""
    return f"{n // 1000:04}/H-H1_R-{FIRST_GPS_SECOND + 16 * n}-16.gwf"


def write_frames(folder: Path, numbers: range) -> Path:
    """Writes a small file with unique content for each number, a thousand to a subfolder, and returns folder."""
    for n in numbers:
        if n % 1000 == 0 or n == numbers[0]:
            (folder / frame(n)).parent.mkdir(parents=True, exist_ok=True)
        with open(f"{folder}/{frame(n)}", "w") as out:
            out.write(f"{n:0100}")
    return folder


@contextlib.contextmanager
def scratch(settings: Settings) -> Iterator[Path]:
    """Yields a temporary folder inside the folder that --dir names."""
    with tempfile.TemporaryDirectory(dir=settings.dir) as top:
        yield Path(top)


def publish(site: Site, source: Path) -> dict[str, int]:
    """Publishes frames with attributes taken from their names, and returns the command's JSON result."""
    output = site.ferry("publish", source, "--as", DATASET, "--attr-pattern", ATTR_PATTERN, "--json")
    result: dict[str, int] = json.loads(output)
    return result


def await_file(path: Path) -> None:
    deadline = time.monotonic() + 600
    while not path.exists():
        if time.monotonic() > deadline:
            raise RuntimeError(f"{path} did not appear within ten minutes")
        time.sleep(0.0005)


def startup(site: Site) -> float:
    """Returns the seconds from starting a site until it has answered `ferry status`."""
    start = time.monotonic()
    with site.serving():
        site.ferry("status")
        return time.monotonic() - start


def add_one(origin: Site, copy: Site, source: Path, n: int) -> tuple[float, float]:
    """Publishes frame n. Returns the seconds until the command ends, and the seconds until the site copy has it."""
    write_frames(source, range(n, n + 1))
    file = source / frame(n)
    time.sleep(0.3)
    start = time.monotonic()
    if publish(origin, file)["added"] != 1:
        raise RuntimeError("nothing was added")
    published = time.monotonic()
    await_file(copy.replica / file.name)
    return published - start, time.monotonic() - start


def cpu_seconds(pid: int) -> float:
    """Returns the processor time that the current threads of a process have used."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    nanoseconds = sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads)
    return nanoseconds / 1e9


def million(settings: Settings) -> str:
    """Measures the common operations on one dataset, at three sizes up to a million files."""
    return "\n           ".join(measure_dataset(count, settings) for count in (1000, 100_000, 1_000_000))


def measure_dataset(count: int, settings: Settings) -> str:
    """Times new nodes as they publish, query, replicate and extend a dataset of count files, and then restart."""
    with scratch(settings) as top:
        source = write_frames(top / "source", range(count))
        origin = Site("origin", LOOPBACK, top).found()
        with origin.serving() as pid:
            took = seconds(lambda: publish(origin, source))
            line = f"{count} files: publish {took:.2f} s, {sites.peak_memory(pid) / MIB:.0f} MiB"

            # The query selects ten frames from the middle of the dataset.
            middle = FIRST_GPS_SECOND + 8 * count
            where = f"{middle}<=start<{middle + 160},site=H"
            if len(origin.ferry("files", DATASET, "--where", where, "--json").splitlines()) != 10:
                raise RuntimeError("the query chose the wrong files")
            took = median(settings.runs, lambda: origin.ferry("files", DATASET, "--where", where))
            line += f"; --where {took:.3f} s"

            copy = Site("copy", LOOPBACK, top).join(origin, "site")
            with copy.serving() as copy_pid:
                took = seconds(lambda: copy.ferry("subscribe", DATASET, "--wait"))
                line += f"; replicate {took:.1f} s"
                time.sleep(5 + count / 50_000)  # Let the databases finish their background work.

                additions = 20
                origin_cpu_before = cpu_seconds(pid)
                copy_cpu_before = cpu_seconds(copy_pid)
                added = [add_one(origin, copy, source, count + n) for n in range(additions)]
                origin_cpu_ms = (cpu_seconds(pid) - origin_cpu_before) * 1e3 / additions
                copy_cpu_ms = (cpu_seconds(copy_pid) - copy_cpu_before) * 1e3 / additions

                published, arrived = zip(*added)
                line += (f"; one more file {statistics.median(published) * 1e3:.0f} ms, "
                         f"at the subscriber {statistics.median(arrived) * 1e3:.0f} ms "
                         f"(worst {max(arrived) * 1e3:.0f}), "
                         f"for {origin_cpu_ms:.1f} and {copy_cpu_ms:.1f} ms of processor time")

        return f"{line}; start-up {startup(origin):.2f} and {startup(copy):.2f} s"


def again(settings: Settings) -> str:
    """Compares the time to publish an unchanged folder again with the time that `find` takes to list the folder."""
    ferry_times = []
    find_times = []
    with scratch(settings) as top:
        source = write_frames(top / "source", range(100_000))
        origin = Site("origin", LOOPBACK, top).found()
        with origin.serving():
            publish(origin, source)
            for _ in range(settings.runs):
                ferry_times.append(seconds(lambda: publish(origin, source)))
                find_times.append(seconds(lambda: run("find", source, "-printf", "%p %s %T@\\n")))

    ours = statistics.median(ferry_times)
    theirs = statistics.median(find_times)
    return f"{ours / theirs:.2f} x (target at most 3): ferry {ours:.2f} s, find {theirs:.2f} s"


def hashing(settings: Settings) -> str:
    """Compares the speed of publishing four large files with the speed of `sha256sum` run on them in parallel."""
    size = 1024 * MIB
    ferry_times = []
    sha256_times = []
    with workload(4, size, settings.dir) as source, ThreadPoolExecutor(os.cpu_count()) as pool:
        def hash_all() -> list[str]:
            return list(pool.map(lambda file: run("sha256sum", file), source.glob("*/*")))

        for n in range(settings.runs):
            site = Site("origin", LOOPBACK, source.parent / str(n)).found()
            ferry_times.append(seconds(lambda: site.ferry("publish", source, "--as", DATASET)))
            sha256_times.append(seconds(hash_all))

    ours = statistics.median(ferry_times)
    theirs = statistics.median(sha256_times)
    return (f"{theirs / ours:.2f} x (target 1.0): "
            f"ferry {4 * size / ours / 1e6:.0f} MB/s, sha256sum {4 * size / theirs / 1e6:.0f} MB/s")


class Api(http.client.HTTPConnection):
    """A client of a node's API over its Unix socket. This is much faster than starting a command for each call."""

    def __init__(self, site: Site) -> None:
        super().__init__("ferry")
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(str(site.home / "run" / "ferry.sock"))

    def post(self, route: str, body: object) -> tuple[int, bytes]:
        self.request("POST", f"/v1/{route}", json.dumps(body))
        response = self.getresponse()
        return response.status, response.read()

    def publish(self, dataset: str, path: Path, attrs: dict[str, str]) -> None:
        _, answer = self.post("publish", {"dataset": dataset, "paths": [str(path)], "attrs": attrs})
        if b'"added":1,' not in answer:
            raise RuntimeError(answer)


def newcomer(datasets: int, settings: Settings) -> str:
    """Measures how a site 20 ms away catches up when it joins a mesh that already has a large catalog.

    The catalog has PUBLICATIONS publications of one file each, spread evenly over the given number of datasets.
    """
    with scratch(settings) as top, wan.network(2, rtt_ms=20, mbit=1000) as network:
        source = write_frames(top / "source", range(PUBLICATIONS))
        origin = Site("origin", network.hosts[0], top).found()
        with origin.serving():
            api = Api(origin)
            start = time.monotonic()
            for n in range(PUBLICATIONS):
                number = n % datasets
                attrs = {"run": str(number), "year": str(2000 + number % 25)}
                api.publish(f"origin:run{number}", source / frame(n), attrs)
            api.close()
            line = f"publishing {time.monotonic() - start:.0f} s"

            where = "year=2000,run<250"
            took = median(settings.runs, lambda: origin.ferry("ls", "--where", where))
            line += f"; ls --where {took:.2f} s"

            want = origin.ferry("ls", "--json")
            start = time.monotonic()
            late = Site("late", network.hosts[1], top).join(origin, "site")
            with late.serving():
                while late.ferry("ls", "--json") != want:
                    time.sleep(0.2)
                if len(late.ferry("files", "origin:run0", "--json").splitlines()) != PUBLICATIONS // datasets:
                    raise RuntimeError("the newcomer lacks files")
                line += f"; caught up in {time.monotonic() - start:.1f} s"

                # Measure the traffic between two idle sites whose catalogs are equal.
                time.sleep(5)
                before = sum(network.sent())
                time.sleep(60)
                line += f"; a minute in agreement {(sum(network.sent()) - before) / 1e3:.1f} KB"

            # With the daemon stopped, this command must connect and compare the catalogs again.
            before = sum(network.sent())
            late.ferry("ls", "--where", where)
            line += f"; connecting and agreeing again {(sum(network.sent()) - before) / 1e3:.1f} KB"

        shutil.rmtree(source)
        return f"{line}; start-up {startup(origin):.2f} and {startup(late):.2f} s"
