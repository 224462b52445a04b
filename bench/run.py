#!/usr/bin/env python3
"""Measure ferry against the tools that people use today, and print each result with its target.

    bench/run.py [--dir /dev/shm] [--runs 5] [CASE...]

The script needs root, because it confines all traffic to isolated network namespaces. It also needs these packages:

    apt-get install --no-install-recommends rsync openssh-server openssh-client iproute2 \\
        globus-gridftp-server-progs globus-gass-copy-progs rclone curl iperf3

--also adds other tools (see peers.py) to the cases that copy a folder. Those tools need the packages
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
    """Returns the seconds that it takes to copy source and sync the copy to disk. Fails if the copy differs."""
    to = source.with_name("copy")
    to.mkdir()
    run("sync", "-f", to)

    start = time.monotonic()
    copy(to)
    run("sync", "-f", to)
    took = time.monotonic() - start

    nested = to / source.name  # xrdcp puts the files in a subfolder that is named after the source.
    run("diff", "-rq", source, nested if nested.is_dir() else to)
    shutil.rmtree(to)
    return took


def warm_up(source: Path) -> None:
    """Makes a local copy and discards it.

    A virtual machine is slow the first time that it touches memory. Without a warm-up, the first measurement would
    pay that cost.
    """
    timed(lambda to: shutil.copytree(source, to, dirs_exist_ok=True), source)


def race(
    files: int, size: int, targets: dict[str, float], settings: Settings, far: bool = False, clear: bool = False,
) -> str:
    """Compares ferry with other tools at copying a folder of files, each of size bytes.

    targets names the other tools, and gives for each the multiple of its speed that ferry should reach. With far, the
    copy crosses an emulated wide-area network instead of loopback. With clear, ferry does not encrypt the files.
    The tools take turns, so that a change in the machine's load affects them all equally.
    """
    tools: dict[str, Tool] = {"ferry": partial(sites.ferry, clear, settings.runs)}
    for name in [*targets, *settings.also]:
        tools[name] = TOOLS[name]

    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(files, size, settings.dir))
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

        names = list(copies)
        rounds = []
        for n in range(settings.runs):
            first = n % len(names)  # Each round starts with the next tool.
            order = names[first:] + names[:first]
            rounds.append({name: timed(copies[name], source) for name in order})

    def line(name: str) -> str:
        took = statistics.median(r[name] for r in rounds)
        if size < MIB:
            speed = f"{name} {files / took:.0f} files/s"
        else:
            speed = f"{name} {files * size / took / 1e6:.0f} MB/s"
        if name == "ferry":
            return speed

        ratios = sorted(r[name] / r["ferry"] for r in rounds)
        target = targets.get(name, "none")
        return f"{speed}: {statistics.median(ratios):.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target {target})"

    return "\n           ".join(map(line, tools))


def long_path(settings: Settings) -> str:
    """Compares ferry's speed on a long, lossy path with the speed of iperf3 over eight connections."""
    size = 4096 * MIB
    ferry_rates = []
    iperf_rates = []
    with workload(1, size, settings.dir) as source, wan.network(2, rtt_ms=100, mbit=1000, loss=0.0001) as network:
        job = Job(source, source.parent, *network.hosts)
        ferry = contextlib.contextmanager(partial(sites.ferry, False, settings.runs))
        with ferry(job=job) as copy, server(job.server, 5201, "iperf3", "-s"):
            for _ in range(settings.runs):
                report = run(*job.client.enter, "iperf3", "-c", job.server.address, "-R", "-P", 8, "-n", size, "-J")
                iperf_rates.append(json.loads(report)["end"]["sum_received"]["bits_per_second"] / 8)
                ferry_rates.append(size / timed(copy, source))

    ratios = sorted(ours / theirs for ours, theirs in zip(ferry_rates, iperf_rates))
    ours = statistics.median(ferry_rates)
    theirs = statistics.median(iperf_rates)
    return (f"{ours / theirs:.2f} x ({ratios[0]:.2f}-{ratios[-1]:.2f}; target 0.95): "
            f"ferry {ours / 1e6:.0f} MB/s, iperf3 {theirs / 1e6:.0f} MB/s")


def tenfold(small: tuple[int, int], large: tuple[int, int], settings: Settings) -> str:
    """Measures how a pull's time and memory grow when the workload is ten times as large.

    small and large are each a number of files and the size of a file.
    """
    def measure(files: int, size: int) -> tuple[float, int]:
        """Returns the median time of a pull, and the highest peak memory of either the sender or a receiver."""
        with workload(files, size, settings.dir) as source:
            origin = Site("origin", catalog.LOOPBACK, source.parent).found()
            origin.ferry("publish", source, "--as", DATASET)
            warm_up(source)

            peaks = []
            took = []
            with origin.serving() as pid:
                for n in range(settings.runs):
                    laptop = Site(f"laptop{n}", origin.host, source.parent).join(origin, "guest")
                    took.append(timed(lambda to: peaks.append(laptop.peak_memory_of("get", DATASET, to)), source))
                return statistics.median(took), max(*peaks, sites.peak_memory(pid))

    time1, memory1 = measure(*small)
    time10, memory10 = measure(*large)
    return (f"{time10 / time1:.1f} x the time ({time1:.1f} s, {time10:.1f} s; target 11), "
            f"{memory10 / memory1:.2f} x the memory ({memory1 / MIB:.0f}, {memory10 / MIB:.0f} MiB; target 1.5)")


@contextlib.contextmanager
def mesh(
    count: int, mbit: float, size: int, settings: Settings, rtt_ms: float = 20, loss: float = 0,
) -> Iterator[tuple[wan.Wan, list[Site], Path]]:
    """Starts count sites on an emulated network, and yields the network, the sites and the source folder.

    The first site has published one file of size bytes. The network's last host has no site, and is free for a laptop.
    """
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(1, size, settings.dir))
        network = stack.enter_context(wan.network(count + 1, rtt_ms, mbit, loss))

        origin = Site("origin", network.hosts[0], source.parent).found()
        stack.enter_context(origin.serving())
        members = [origin]
        for n in range(1, count):
            site = Site(f"site{n}", network.hosts[n], source.parent).join(origin, "site")
            stack.enter_context(site.serving())
            members.append(site)

        origin.ferry("publish", source, "--as", DATASET)
        yield network, members, source


def replicate_together(pullers: list[Site]) -> None:
    """Makes all the sites replicate the dataset at the same time, and waits for every site to finish."""
    commands = [site.argv("replicate", DATASET, "--wait") for site in pullers]
    processes = [subprocess.Popen(argv, stdout=subprocess.DEVNULL) for argv in commands]
    exit_codes = [process.wait() for process in processes]
    if any(exit_codes):
        raise RuntimeError("a pull failed")


def swarm(settings: Settings) -> str:
    """Measures how many copies of a file its publisher sends when six sites pull the file at the same time."""
    size = 256 * MIB
    copies = []
    seconds = []
    for _ in range(settings.runs):
        with mesh(7, 200, size, settings) as (network, (_origin, *pullers), source):
            before = network.sent()[0]
            start = time.monotonic()
            replicate_together(pullers)
            seconds.append(time.monotonic() - start)
            copies.append((network.sent()[0] - before) / size)

            for site in pullers:
                run("diff", "-rq", source, site.replica)

    return (f"the publisher sent {statistics.median(copies):.2f} copies ({min(copies):.2f}-{max(copies):.2f}; "
            f"target at most 1.5); all done in {statistics.median(seconds):.1f} s")


def stripe(settings: Settings) -> str:
    """Compares a pull from three holders with a pull from one holder. Each holder's uplink is the bottleneck."""
    size = 128 * MIB
    with mesh(3, 100, size, settings) as (network, (origin, *others), source):
        def pull(holders: int, n: int) -> float:
            laptop = Site(f"laptop{holders}-{n}", network.hosts[-1], source.parent).join(origin, "guest")
            return timed(lambda to: laptop.ferry("get", DATASET, to), source)

        one = statistics.median(pull(1, n) for n in range(settings.runs))
        replicate_together(others)
        three = statistics.median(pull(3, n) for n in range(settings.runs))

    return (f"{one / three:.2f} x (target 2.5): "
            f"one holder {size / one / 1e6:.1f} MB/s, three {size / three / 1e6:.1f} MB/s")


def memory(_: Settings) -> str:
    """Measures the peak memory of the sender and the receiver of one 20 GiB file.

    This case ignores --dir and uses the system's temporary folder. The source is sparse, but the copy needs 20 GiB.
    """
    with tempfile.TemporaryDirectory() as top:
        source = Path(top, "source")
        source.mkdir()
        with (source / "big").open("wb") as out:
            for gib in range(20):
                out.seek(gib << 30)
                out.write(os.urandom(MIB))
            out.truncate(20 << 30)

        origin = Site("origin", catalog.LOOPBACK, Path(top)).found()
        with origin.serving() as pid:
            origin.ferry("publish", source, "--as", DATASET)
            laptop = Site("laptop", catalog.LOOPBACK, Path(top)).join(origin, "guest")
            receiver = laptop.peak_memory_of("get", DATASET, f"{top}/copy")
            sender = sites.peak_memory(pid)
        run("diff", "-rq", source, f"{top}/copy")

    return f"publisher and sender {sender / MIB:.0f} MiB, receiver {receiver / MIB:.0f} MiB (target under 256 each)"


def many(settings: Settings) -> str:
    """Measures the time and memory that new nodes need to publish and pull one folder of up to a million tiny files."""
    lines = []
    for count in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory(dir=settings.dir) as top:
            source = Path(top, "source")
            source.mkdir()
            for n in range(count):
                (source / str(n)).write_text(str(n))

            origin = Site("origin", catalog.LOOPBACK, Path(top)).found()
            with origin.serving() as pid:
                laptop = Site("laptop", catalog.LOOPBACK, Path(top)).join(origin, "guest")
                start = time.monotonic()
                origin.ferry("publish", source, "--as", DATASET)
                published = time.monotonic()
                receiver = laptop.peak_memory_of("get", DATASET, f"{top}/copy")
                pulled = time.monotonic()
                lines.append(f"{count} files: publish {published - start:.1f} s, get {pulled - published:.1f} s; "
                             f"{sites.peak_memory(pid) / MIB:.0f} and {receiver / MIB:.0f} MiB")
            run("diff", "-rq", source, f"{top}/copy")

    return "\n           ".join(lines)


def simulate(example: str) -> float:
    """Runs a scenario from the examples folder, and returns the simulated seconds of its slowest replication."""
    scenario = Path(__file__).parent.parent / "examples" / example
    with tempfile.TemporaryDirectory() as out:
        run(sites.binary(), "sim", "run", scenario, "--out", out)
        with Path(out, "transfers.csv").open() as table:
            replications = [row for row in csv.DictReader(table) if row["kind"] == "replicate"]
    return max(float(row["end_seconds"]) - float(row["start_seconds"]) for row in replications)


def check_simulator(
    example: str, count: int, holders: int, mbit: float, size: int, settings: Settings,
    rtt_ms: float = 20, loss: float = 0,
) -> str:
    """Compares the time that the simulator predicts for an example scenario with the time that real processes take.

    The other arguments must describe the same mesh as the example does: count is the number of sites, and holders is
    the number of sites that have the file before the timing starts.
    """
    real = []
    for _ in range(settings.runs):
        with mesh(count, mbit, size, settings, rtt_ms, loss) as (_network, members, _source):
            replicate_together(members[1:holders])
            time.sleep(2)
            start = time.monotonic()
            replicate_together(members[holders:])
            real.append(time.monotonic() - start)

    took = statistics.median(real)
    predicted = statistics.median(simulate(example) for _ in range(settings.runs))
    return f"simulated {predicted:.2f} s, real {took:.2f} s: {predicted / took - 1:+.1%} (target within 15%)"


# CASES maps each case's name to a function that runs the case and returns the text to print.
CASES: dict[str, Callable[[Settings], str]] = {
    "large": partial(race, 2, 1024 * MIB, {
        "bare-encrypted": 0.9,
        "rsync-encrypted": 1.4,
        "rclone-encrypted-unverified": 1.0,
    }),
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
    "sim-path": partial(check_simulator, "long-path.toml", 2, 1, 1000, 1024 * MIB, rtt_ms=100, loss=0.0001),
    "sim-stripe": partial(check_simulator, "striping.toml", 4, 3, 100, 128 * MIB),
    "sim-swarm": partial(check_simulator, "swarm.toml", 7, 1, 200, 256 * MIB),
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

    # Download the Go modules now, because the isolated namespace has no route to the outside.
    if os.environ.get("WAN_ISOLATED") != "1":
        subprocess.run(["go", "mod", "download"], cwd=Path(__file__).parent, check=True)
    wan.isolate()

    for name in args.cases or CASES:
        print(f"{name:10} {CASES[name](Settings(args.dir, args.runs, args.also))}", flush=True)


if __name__ == "__main__":
    main()
