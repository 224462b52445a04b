#!/usr/bin/env python3
"""Measure ferry beside the tools that people use today, and print each ratio with its target.

    bench/run.py [--dir /dev/shm] [--runs 5] [CASE...]

It needs root, because all traffic stays in network namespaces with no way out, and these packages:

    apt-get install --no-install-recommends rsync openssh-server openssh-client iproute2 \\
        globus-gridftp-server-progs globus-gass-copy-progs rclone curl iperf3

--also adds other tools (see peers.py) to the cases that copy a folder. They need
syncthing, xrootd-server and xrootd-client.
"""

import argparse
import contextlib
import csv
import json
import os
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import brim
import catalog
import deleting
import endure
import routes
import sites
import wan
import web
from peers import MIB, TOOLS, Copy, Job, Tool, run, server
from sites import DATASET, Settings, Site, workload


def timed(copy: Copy, source: Path) -> float:
    """Seconds until a copy is synced to disk. It counts only if it equals the source."""
    to = source.with_name("copy")
    to.mkdir()
    run("sync", "-f", to)
    start = time.monotonic()
    copy(to)
    run("sync", "-f", to)
    took = time.monotonic() - start
    nested = to / source.name  # xrdcp repeats the source folder's name
    run("diff", "-rq", source, nested if nested.is_dir() else to)
    shutil.rmtree(to)
    return took


def warm_up(source: Path) -> None:
    """A virtual machine is slow to touch memory for the first time, which must not fall on any one measurement."""
    timed(lambda to: shutil.copytree(source, to, dirs_exist_ok=True), source)


def race(files: int, size: int, targets: dict[str, float], s: Settings, far: bool = False, clear: bool = False) -> str:
    """The tools take turns, so that a change in the machine's mood touches all alike."""
    tools: dict[str, Tool] = {"ferry": partial(sites.ferry, clear, s.runs)} | {n: TOOLS[n] for n in [*targets, *s.also]}
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(files, size, s.dir))
        hosts = [wan.Host("127.0.0.1")] * 2
        if far:
            hosts = stack.enter_context(wan.network(2, rtt_ms=100, mbit=1000, loss=0.0001)).hosts
        copies = {}
        for name, tool in tools.items():
            work = source.with_name(name)
            work.mkdir()
            work.chmod(0o777)
            copies[name] = stack.enter_context(contextlib.contextmanager(tool)(job=Job(source, work, *hosts)))
        warm_up(source)
        order = 2 * list(copies)
        rounds = [{name: timed(copies[name], source) for name in order[n % len(copies):][:len(copies)]} for n in range(s.runs)]
    took = {name: statistics.median(r[name] for r in rounds) for name in tools}

    def line(name: str) -> str:
        speed = f"{name} {files / took[name]:.0f} files/s" if size < MIB else f"{name} {files * size / took[name] / 1e6:.0f} MB/s"
        ratios = sorted(r[name] / r["ferry"] for r in rounds)
        return speed if name == "ferry" else (
            f"{speed}: {statistics.median(ratios):.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target {targets.get(name, 'none')})")

    return "\n           ".join(map(line, tools))


def long_path(s: Settings) -> str:
    size, rounds = 4096 * MIB, []
    with workload(1, size, s.dir) as source, wan.network(2, rtt_ms=100, mbit=1000, loss=0.0001) as network:
        job = Job(source, source.parent, *network.hosts)
        with contextlib.contextmanager(partial(sites.ferry, False, s.runs))(job=job) as copy, server(job.server, 5201, "iperf3", "-s"):
            for _ in range(s.runs):
                report = json.loads(run(*job.client.enter, "iperf3", "-c", job.server.address, "-R", "-P", 8, "-n", size, "-J"))
                rounds.append((size / timed(copy, source), report["end"]["sum_received"]["bits_per_second"] / 8))
    ratios, (ours, theirs) = sorted(a / b for a, b in rounds), (statistics.median(column) for column in zip(*rounds))
    return f"{ours / theirs:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.95): ferry {ours / 1e6:.0f} MB/s, iperf3 {theirs / 1e6:.0f} MB/s"


def tenfold(small: tuple[int, int], large: tuple[int, int], s: Settings) -> str:
    """The time of a pull, and the most memory at either end, for so many files of a size."""
    def measure(files: int, size: int) -> tuple[float, int]:
        with workload(files, size, s.dir) as source:
            origin, peaks, took = Site("origin", catalog.LOOPBACK, source.parent).found(), [], []
            origin.ferry("publish", source, "--as", DATASET)
            warm_up(source)
            with origin.serving() as pid:
                for n in range(s.runs):
                    laptop = Site(f"laptop{n}", origin.host, source.parent).join(origin, "guest")
                    took.append(timed(lambda to: peaks.append(laptop.peak_memory_of("get", DATASET, to)), source))
                return statistics.median(took), max(*peaks, sites.peak_memory(pid))

    (time1, memory1), (time10, memory10) = measure(*small), measure(*large)
    return (f"{time10 / time1:.1f} x the time ({time1:.1f} s, {time10:.1f} s; target 11), "
            f"{memory10 / memory1:.2f} x the memory ({memory1 / MIB:.0f}, {memory10 / MIB:.0f} MiB; target 1.5)")


@contextlib.contextmanager
def mesh(count: int, mbit: float, size: int, s: Settings, rtt_ms: float = 20,
         loss: float = 0) -> Iterator[tuple[wan.Wan, list[Site], Path]]:
    """Serving sites, the first of which has published one file, and one host to spare."""
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(1, size, s.dir))
        network = stack.enter_context(wan.network(count + 1, rtt_ms, mbit, loss))
        members = [Site("origin", network.hosts[0], source.parent).found()]
        stack.enter_context(members[0].serving())
        for n in range(1, count):
            members.append(Site(f"site{n}", network.hosts[n], source.parent).join(members[0], "site"))
            stack.enter_context(members[-1].serving())
        members[0].ferry("publish", source, "--as", DATASET)
        yield network, members, source


def together(commands: list[list[str]]) -> None:
    processes = [subprocess.Popen(argv, stdout=subprocess.DEVNULL) for argv in commands]
    if any([process.wait() for process in processes]):
        raise RuntimeError("a pull failed")


def swarm(s: Settings) -> str:
    copies, seconds = [], []
    for _ in range(s.runs):
        with mesh(7, 200, 256 * MIB, s) as (network, (_origin, *pullers), source):
            before, start = network.sent()[0], time.monotonic()
            together([site.argv("replicate", DATASET, "--wait") for site in pullers])
            seconds.append(time.monotonic() - start)
            copies.append((network.sent()[0] - before) / (256 * MIB))
            for site in pullers:
                run("diff", "-rq", source, site.replica)
    return (f"the publisher sent {statistics.median(copies):.2f} copies ({min(copies):.2f}-{max(copies):.2f}; "
            f"target at most 1.5); all done in {statistics.median(seconds):.1f} s")


def stripe(s: Settings) -> str:
    size = 128 * MIB
    with mesh(3, 100, size, s) as (network, (origin, *others), source):
        def pull(holders: int, n: int) -> float:
            laptop = Site(f"laptop{holders}-{n}", network.hosts[-1], source.parent).join(origin, "guest")
            def copy(to: Path) -> None:
                laptop.ferry("get", DATASET, to)
            return timed(copy, source)

        one = statistics.median(pull(1, n) for n in range(s.runs))
        together([site.argv("replicate", DATASET, "--wait") for site in others])
        three = statistics.median(pull(3, n) for n in range(s.runs))
    return f"{one / three:.2f} x (target 2.5): one holder {size / one / 1e6:.1f} MB/s, three {size / three / 1e6:.1f} MB/s"


def memory(_: Settings) -> str:
    """On the disk of the temporary folder, which needs 20 GiB free. The source is sparse."""
    with tempfile.TemporaryDirectory() as top:
        source, loopback = Path(top, "source"), wan.Host("127.0.0.1")
        source.mkdir()
        with (source / "big").open("wb") as out:
            for gib in range(20):
                out.seek(gib << 30)
                out.write(os.urandom(MIB))
            out.truncate(20 << 30)
        origin = Site("origin", loopback, Path(top)).found()
        with origin.serving() as pid:
            origin.ferry("publish", source, "--as", DATASET)
            receiver = Site("laptop", loopback, Path(top)).join(origin, "guest").peak_memory_of("get", DATASET, f"{top}/copy")
            sender = sites.peak_memory(pid)
        run("diff", "-rq", source, f"{top}/copy")
    return f"publisher and sender {sender / MIB:.0f} MiB, receiver {receiver / MIB:.0f} MiB (target under 256 each)"


def many(s: Settings) -> str:
    """One folder of tiny files, published and pulled by fresh nodes."""
    lines = []
    for count in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory(dir=s.dir) as top:
            source, loopback = Path(top, "source"), wan.Host("127.0.0.1")
            source.mkdir()
            for n in range(count):
                (source / str(n)).write_text(str(n))
            origin = Site("origin", loopback, Path(top)).found()
            with origin.serving() as pid:
                laptop, start = Site("laptop", loopback, Path(top)).join(origin, "guest"), time.monotonic()
                origin.ferry("publish", source, "--as", DATASET)
                published = time.monotonic()
                receiver = laptop.peak_memory_of("get", DATASET, f"{top}/copy")
                lines.append(f"{count} files: publish {published - start:.1f} s, get {time.monotonic() - published:.1f} s; "
                             f"{sites.peak_memory(pid) / MIB:.0f} and {receiver / MIB:.0f} MiB")
            run("diff", "-rq", source, f"{top}/copy")
    return "\n           ".join(lines)


def model(example: str, count: int, holders: int, mbit: float, size: int, s: Settings, rtt_ms: float = 20,
          loss: float = 0) -> str:
    """An example scenario in the simulator, and the same with real processes."""
    real = []
    for _ in range(s.runs):
        with mesh(count, mbit, size, s, rtt_ms, loss) as (_network, members, _source):
            together([site.argv("replicate", DATASET, "--wait") for site in members[1:holders]])
            time.sleep(2)
            start = time.monotonic()
            together([site.argv("replicate", DATASET, "--wait") for site in members[holders:]])
            real.append(time.monotonic() - start)
    simulated = []
    for _ in range(s.runs):
        with tempfile.TemporaryDirectory() as out:
            run(sites.binary(), "sim", "run", Path(__file__).parent.parent / "examples" / example, "--out", out)
            with Path(out, "transfers.csv").open() as rows:
                simulated.append(max(float(row["end_seconds"]) - float(row["start_seconds"])
                                     for row in csv.DictReader(rows) if row["kind"] == "replicate"))
    took, predicted = statistics.median(real), statistics.median(simulated)
    return f"simulated {predicted:.2f} s, real {took:.2f} s: {predicted / took - 1:+.1%} (target within 15%)"


CASES: dict[str, Callable[[Settings], str]] = {
    "large": partial(race, 2, 1024 * MIB, {"bare-encrypted": 0.9, "rsync-encrypted": 1.4, "rclone-encrypted-unverified": 1.0}),
    "medium": partial(race, 1000, MIB, {"rsync-encrypted": 1.3}),
    "clear": partial(race, 2, 1024 * MIB, {"bare-clear": 0.9, "rsync-clear": 1.1}, clear=True),
    "small": partial(race, 20000, 4096, {"rsync-encrypted": 1.3}),
    "wan-large": partial(race, 1, 1024 * MIB, {"gridftp-clear-unverified": 1.0}, far=True),
    "wan-medium": partial(race, 1000, MIB, {"gridftp-clear-unverified": 1.2}, far=True),
    "wan-small": partial(race, 20000, 4096, {"rsync-clear": 1.5}, far=True),
    "wan-iperf": long_path,
    "ten-files": partial(tenfold, (20_000, 4096), (200_000, 4096)),
    "ten-bytes": partial(tenfold, (2, 256 * MIB), (2, 2560 * MIB)),
    "drop-large": partial(deleting.drop, 4, 1024 * MIB),
    "drop-medium": partial(deleting.drop, 2000, MIB),
    "drop-small": partial(deleting.drop, 20000, 4096),
    "earlier-large": partial(deleting.against_earlier, 2, 1024 * MIB),
    "earlier-medium": partial(deleting.against_earlier, 1000, MIB),
    "earlier-small": partial(deleting.against_earlier, 20000, 4096),
    "swarm": swarm,
    "stripe": stripe,
    "memory": memory,
    "many": many,
    "chain": routes.chain,
    "detour": routes.detour,
    "hop-killed": partial(routes.failover, signal.SIGKILL),
    "hop-silent": partial(routes.failover, signal.SIGSTOP),
    "shares-out": partial(routes.shares, 0),
    "shares-in": partial(routes.shares, 1),
    "limit-out": partial(routes.limit, 0),
    "limit-in": partial(routes.limit, 1),
    "urgent": routes.urgent,
    "estimate": routes.estimate,
    "big-job": routes.big_job,
    "million": catalog.million,
    "again": catalog.again,
    "hashing": catalog.hashing,
    "datasets": partial(catalog.newcomer, catalog.PUBLICATIONS),
    "history": partial(catalog.newcomer, 1),
    "gateway": web.local,
    "ranges": web.scattered,
    "mount": web.mount,
    "status": web.status,
    "kills": endure.kills,
    "laptops": endure.laptops,
    "soak": endure.soak,
    "idle": endure.idle,
    "full-subscriptions": brim.subscriptions,
    "full-rules": brim.rules,
    "full-jobs": brim.jobs,
    "full-readers": brim.readers,
    "sim-path": partial(model, "long-path.toml", 2, 1, 1000, 1024 * MIB, rtt_ms=100, loss=0.0001),
    "sim-stripe": partial(model, "striping.toml", 4, 3, 100, 128 * MIB),
    "sim-swarm": partial(model, "swarm.toml", 7, 1, 200, 256 * MIB),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="any of: " + " ".join(CASES))
    parser.add_argument("--dir", default="/dev/shm", help="where the files and the homes go")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--also", action="append", default=[], choices=TOOLS, metavar="TOOL")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {' '.join(sorted(unknown))}")
    if os.environ.get("WAN_ISOLATED") != "1":  # while the modules can still be downloaded
        subprocess.run(["go", "mod", "download"], cwd=Path(__file__).parent, check=True)
    wan.isolate()
    for name in args.cases or CASES:
        print(f"{name:10} {CASES[name](Settings(args.dir, args.runs, args.also))}", flush=True)


if __name__ == "__main__":
    main()
