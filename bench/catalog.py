"""The catalog at size: a million files, and a hundred thousand publications."""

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
PATTERN = r"(?P<site>[A-Z])-(?P<type>\w+)-(?P<start>\d+)-(?P<duration>\d+)\.gwf"
GPS, PUBLICATIONS = 1_126_000_000, 100_000


def seconds(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def median(runs: int, work: Callable[[], object]) -> float:
    return statistics.median(seconds(work) for _ in range(runs))


def frame(n: int) -> str:
    return f"{n // 1000:04}/H-H1_R-{GPS + 16 * n}-16.gwf"


def write_frames(folder: Path, numbers: range) -> Path:
    """Small files that all differ, a thousand to a subfolder, and named as LIGO names them."""
    for n in numbers:
        if n % 1000 == 0 or n == numbers[0]:
            (folder / frame(n)).parent.mkdir(parents=True, exist_ok=True)
        with open(f"{folder}/{frame(n)}", "w") as out:
            out.write(f"{n:0100}")
    return folder


@contextlib.contextmanager
def scratch(s: Settings) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=s.dir) as top:
        yield Path(top)


def publish(site: Site, source: Path) -> dict[str, int]:
    result: dict[str, int] = json.loads(site.ferry("publish", source, "--as", DATASET, "--attr-pattern", PATTERN, "--json"))
    return result


def await_file(path: Path) -> None:
    deadline = time.monotonic() + 600
    while not path.exists():
        if time.monotonic() > deadline:
            raise RuntimeError(f"{path} never came")
        time.sleep(0.0005)


def startup(site: Site) -> float:
    start = time.monotonic()
    with site.serving():
        site.ferry("status")
        return time.monotonic() - start


def add_one(origin: Site, copy: Site, source: Path, n: int) -> tuple[float, float]:
    """Seconds that a publication of one file takes, and until the subscriber has it too."""
    write_frames(source, range(n, n + 1))
    file = source / frame(n)
    time.sleep(0.3)
    start = time.monotonic()
    if publish(origin, file)["added"] != 1:
        raise RuntimeError("nothing was added")
    published = time.monotonic()
    await_file(copy.replica / file.name)
    return published - start, time.monotonic() - start


def cpu(pid: int) -> float:
    return sum(int((task / "schedstat").read_text().split()[0]) for task in Path(f"/proc/{pid}/task").iterdir()) / 1e9


def million(s: Settings) -> str:
    """One dataset at three sizes, each with fresh nodes."""
    lines = []
    for count in (1000, 100_000, 1_000_000):
        with scratch(s) as top:
            source, origin = write_frames(top / "source", range(count)), Site("origin", LOOPBACK, top).found()
            with origin.serving() as pid:
                took = seconds(lambda: publish(origin, source))
                line = f"{count} files: publish {took:.2f} s, {sites.peak_memory(pid) / MIB:.0f} MiB"
                where = f"{GPS + 8 * count}<=start<{GPS + 8 * count + 160},site=H"
                if len(origin.ferry("files", DATASET, "--where", where, "--json").splitlines()) != 10:
                    raise RuntimeError("the query chose the wrong files")
                line += f"; --where {median(s.runs, lambda: origin.ferry('files', DATASET, '--where', where)):.3f} s"
                copy = Site("copy", LOOPBACK, top).join(origin, "site")
                with copy.serving() as copy_pid:
                    line += f"; replicate {seconds(lambda: copy.ferry('subscribe', DATASET, '--wait')):.1f} s"
                    time.sleep(5 + count / 50_000)  # for the databases to settle
                    before = cpu(pid), cpu(copy_pid)
                    added = [add_one(origin, copy, source, count + n) for n in range(20)]
                    line += (f"; one more file {statistics.median(a for a, _ in added) * 1e3:.0f} ms, "
                             f"at the subscriber {statistics.median(b for _, b in added) * 1e3:.0f} ms (worst {max(b for _, b in added) * 1e3:.0f}), "
                             f"for {(cpu(pid) - before[0]) * 50:.1f} and {(cpu(copy_pid) - before[1]) * 50:.1f} ms of processor time")
            lines.append(f"{line}; start-up {startup(origin):.2f} and {startup(copy):.2f} s")
    return "\n           ".join(lines)


def again(s: Settings) -> str:
    with scratch(s) as top:
        source, origin = write_frames(top / "source", range(100_000)), Site("origin", LOOPBACK, top).found()
        with origin.serving():
            publish(origin, source)
            rounds = [(seconds(lambda: publish(origin, source)), seconds(lambda: run("find", source, "-printf", "%p %s %T@\\n")))
                      for _ in range(s.runs)]
    ours, theirs = (statistics.median(column) for column in zip(*rounds))
    return f"{ours / theirs:.2f} x (target at most 3): ferry {ours:.2f} s, find {theirs:.2f} s"


def hashing(s: Settings) -> str:
    size = 1024 * MIB
    with workload(4, size, s.dir) as source, ThreadPoolExecutor(os.cpu_count()) as pool:
        rounds = []
        for n in range(s.runs):
            site = Site("origin", LOOPBACK, source.parent / str(n)).found()
            rounds.append((seconds(lambda: site.ferry("publish", source, "--as", DATASET)),
                           seconds(lambda: list(pool.map(lambda file: run("sha256sum", file), source.glob("*/*"))))))
    ours, theirs = (statistics.median(column) for column in zip(*rounds))
    return f"{theirs / ours:.2f} x (target 1.0): ferry {4 * size / ours / 1e6:.0f} MB/s, sha256sum {4 * size / theirs / 1e6:.0f} MB/s"


class Api(http.client.HTTPConnection):
    """Calls a node through its socket, which is quicker than a command for each."""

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


def newcomer(datasets: int, s: Settings) -> str:
    """Publications of one file each, dealt out to so many datasets, and a site 20 ms away that joins afterwards."""
    with scratch(s) as top, wan.network(2, rtt_ms=20, mbit=1000) as network:
        source, origin = write_frames(top / "source", range(PUBLICATIONS)), Site("origin", network.hosts[0], top).found()
        with origin.serving():
            api, start = Api(origin), time.monotonic()
            for n in range(PUBLICATIONS):
                api.publish(f"origin:run{n % datasets}", source / frame(n), {"run": str(n % datasets), "year": str(2000 + n % datasets % 25)})
            api.close()
            line = f"publishing {time.monotonic() - start:.0f} s"
            where = "year=2000,run<250"
            line += f"; ls --where {median(s.runs, lambda: origin.ferry('ls', '--where', where)):.2f} s"
            want, start = origin.ferry("ls", "--json"), time.monotonic()
            late = Site("late", network.hosts[1], top).join(origin, "site")
            with late.serving():
                while late.ferry("ls", "--json") != want:
                    time.sleep(0.2)
                if len(late.ferry("files", "origin:run0", "--json").splitlines()) != PUBLICATIONS // datasets:
                    raise RuntimeError("the newcomer lacks files")
                line += f"; caught up in {time.monotonic() - start:.1f} s"
                time.sleep(5)
                before = sum(network.sent())
                time.sleep(60)
                line += f"; a minute in agreement {(sum(network.sent()) - before) / 1e3:.1f} KB"
            before = sum(network.sent())
            late.ferry("ls", "--where", where)
            line += f"; connecting and agreeing again {(sum(network.sent()) - before) / 1e3:.1f} KB"
        shutil.rmtree(source)
        return f"{line}; start-up {startup(origin):.2f} and {startup(late):.2f} s"
