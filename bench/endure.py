"""Runs real processes under faults and load: repeated kills, many laptops at once, a soak test, and an idle mesh."""

import contextlib
import itertools
import os
import random
import re
import shutil
import statistics
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import sites
import wan
from catalog import LOOPBACK, scratch
from peers import MIB, run, wait_until
from sites import DATASET, PORTS, Settings, Site, workload

KILLS = 200
LAPTOPS = 200
SOAK_MINUTES = 30
SOAK_METRICS = ("go_goroutines", "process_open_fds", "process_resident_memory_bytes")


def start(site: Site, *flags: str) -> subprocess.Popen[bytes]:
    """Starts `ferry serve` without waiting for it to be ready. Its errors are appended to a log beside its home."""
    with (site.work / f"{site.name}.log").open("ab") as log:
        return subprocess.Popen(site.argv("serve", "--log", "error", *flags), stdout=subprocess.DEVNULL, stderr=log)


def succeeds(site: Site, *args: object) -> bool:
    """Runs a ferry command, and reports whether it succeeded within a minute."""
    with contextlib.suppress(subprocess.TimeoutExpired):
        return subprocess.run(site.argv(*args), capture_output=True, timeout=60).returncode == 0
    return False


@contextlib.contextmanager
def cut_off(site: Site, others: list[Site]) -> Iterator[None]:
    """Drops every packet from site to the others until the with block ends."""
    def routes(verb: str) -> None:
        for other in others:
            run(*site.host.enter, "ip", "route", verb, "blackhole", other.host.address)

    routes("add")
    try:
        yield
    finally:
        routes("del")


def produce(site: Site, source: Path, stop: threading.Event) -> int:
    """Keeps changing and publishing the site's own dataset until stop is set. Returns how many publishes succeeded."""
    source.mkdir()
    versions = 0
    while not stop.wait(0.5):
        for _ in range(5):
            file = source / f"file{random.randrange(60)}"
            size = random.choice([0, 100, 50_000, 3 * MIB])
            file.write_bytes(os.urandom(size))
        if succeeds(site, "publish", source, "--as", f"load:{site.name}", "--copy"):
            versions += 1
    return versions


def kill_and_restart(site: Site, process: subprocess.Popen[bytes]) -> subprocess.Popen[bytes]:
    """Kills a site's process and returns a new process. Fails if the old process had already exited."""
    if process.poll() is not None:
        log = (site.work / f"{site.name}.log").read_text()
        raise RuntimeError(f"{site.name} ended by itself: {log[-2000:]}")
    process.kill()
    process.wait()
    return start(site)


def await_replica(site: Site, author: Site, source: Path) -> None:
    """Waits until the site's replica of the author's dataset equals source. On a timeout, reports the differences."""
    replica = site.home / "data/load" / author.name
    diff = ["diff", "-rq", "-x", ".ferry-partial-*", str(source), str(replica)]
    try:
        wait_until(lambda: subprocess.run(diff, capture_output=True).returncode == 0, 400)
    except subprocess.TimeoutExpired:
        differences = subprocess.run(diff, capture_output=True, text=True).stdout
        raise RuntimeError(differences + site.ferry("status")) from None


def kills(settings: Settings) -> str:
    """Checks that five sites end up with the same files after random kills and network cuts.

    Throughout the faults, each site keeps publishing its own dataset and is subscribed to all five datasets.
    """
    with scratch(settings) as top, wan.network(5, rtt_ms=10, mbit=400) as network, ThreadPoolExecutor(5) as pool:
        founder = Site("site0", network.hosts[0], top).found()
        running = {founder: start(founder)}
        stop = threading.Event()
        try:
            wait_until(lambda: '"online":true' in founder.ferry("status", "--json"))
            others = [Site(f"site{n}", network.hosts[n], top).join(founder, "admin") for n in range(1, 5)]
            running |= {site: start(site) for site in others}
            members = [founder, *others]
            for site in members:
                site.ferry("settings", "--keep-aside", "10s")
                site.ferry("subscribe", "load:*")

            sources = {site: top / f"source-{site.name}" for site in members}
            producers = [pool.submit(produce, site, sources[site], stop) for site in members]
            for _ in range(KILLS // 10):
                isolated = random.choice(members)
                unreachable = random.sample(members, random.choice([0, 0, 2, 4]))
                with cut_off(isolated, unreachable):
                    for victim in random.choices(members, k=10):
                        time.sleep(random.uniform(0, 1.5))
                        running[victim] = kill_and_restart(victim, running[victim])
            stop.set()
            versions = sum(producer.result() for producer in producers)
            faults_ended = time.monotonic()

            # A site's last publish may have failed, so publish the final files once more.
            for site in members:
                site.ferry("publish", sources[site], "--as", f"load:{site.name}", "--copy")
            for site, author in itertools.product(members, members):
                await_replica(site, author, sources[author])
            settled = time.monotonic() - faults_ended

            for site in members:
                site.ferry("verify", "--deep")
        finally:
            stop.set()
            for process in running.values():
                process.kill()
    return f"{KILLS} kills during {versions} publications; every file at every site matched {settled:.0f} s later"


def laptops(settings: Settings) -> str:
    """Measures one site's time and memory while many laptops pull from it at once.

    Real laptops have their own processors. These run at the lowest priority, so that they do not take processor time
    from the site or from the emulated network.
    """
    def pull(laptop: Site) -> None:
        run("nice", "-n19", *laptop.argv("get", DATASET, laptop.home / "copy"))

    size = 16 * MIB
    with workload(4, size // 4, settings.dir) as source, wan.network(2, rtt_ms=20, mbit=1000) as network:
        origin = Site("origin", network.hosts[0], source.parent).found()
        with origin.serving() as pid:
            origin.ferry("publish", source, "--as", DATASET)
            crowd = [Site(f"laptop{n}", network.hosts[1], source.parent).join(origin, "guest") for n in range(LAPTOPS)]

            began = time.monotonic()
            with ThreadPoolExecutor(LAPTOPS) as pool:
                pulls = [pool.submit(pull, laptop) for laptop in crowd]
                for future in pulls:
                    future.result()
            took = time.monotonic() - began
            peak = sites.peak_memory(pid)

        for laptop in crowd:
            run("diff", "-rq", source, laptop.home / "copy")
    return f"all {LAPTOPS} had {size // MIB} MiB after {took:.0f} s; the site peaked at {peak / MIB:.0f} MiB"


def metric(page: str, name: str) -> float:
    """Returns the value of the named metric on a Prometheus metrics page."""
    return float(re.findall(rf"^{name} (\S+)", page, re.M)[0])


def soak(settings: Settings) -> str:
    """Keeps a small mesh busy for SOAK_MINUTES, to show whether goroutines, file descriptors or memory leak.

    One site publishes, and a second site subscribes. A third site serves reads through its gateway, replicates the
    dataset and drops it. A laptop pulls the dataset.
    """
    with workload(20, 256 << 10, settings.dir) as source, contextlib.ExitStack() as stack:
        ports = [next(PORTS) for _ in range(3)]
        members = [Site("origin", LOOPBACK, source.parent).found()]
        for n, port in enumerate(ports):
            if n > 0:
                members.append(Site(f"site{n}", LOOPBACK, source.parent).join(members[0], "site"))
            stack.enter_context(members[n].serving("--http", f"127.0.0.1:{port}"))
            members[n].ferry("settings", "--keep-aside", "30s", "--keep-jobs", "1m")

        origin, subscriber, cache = members
        token = origin.ferry("token").strip()
        laptop = Site("laptop", LOOPBACK, source.parent).join(origin, "guest")
        files = sorted(source.glob("*/*"))
        subscriber.ferry("subscribe", DATASET)
        origin.ferry("rule", "add", DATASET, "--copies", 2, "--on", "origin|site1", "--grace", "10s")

        def fetch(port: int, path: str, *flags: str) -> str:
            return run("curl", "-fsS", "--oauth2-bearer", token, f"http://127.0.0.1:{port}/{path}", *flags)

        # Each sample has the minute at which a round began, and each metric's highest value at any site afterwards.
        samples: list[tuple[float, dict[str, float]]] = []
        began = time.monotonic()
        while (minute := (time.monotonic() - began) / 60) < SOAK_MINUTES:
            random.choice(files).write_bytes(os.urandom(256 << 10))
            origin.ferry("publish", source, "--as", DATASET)

            path = random.choice(files).relative_to(source)
            fetch(ports[2], f"data/{DATASET.replace(':', '/')}/{path}", "-o", os.devnull)
            cache.ferry("replicate", DATASET, "--wait")
            laptop.ferry("get", DATASET, laptop.home / "copy")
            shutil.rmtree(laptop.home / "copy")
            cache.ferry("drop", DATASET)

            pages = [fetch(port, "metrics") for port in ports]
            highest = {name: max(metric(page, name) for page in pages) for name in SOAK_METRICS}
            samples.append((minute, highest))
            time.sleep(0.5)

    def trend(name: str, unit: float) -> str:
        """Formats the median of a metric's samples for each period of five minutes."""
        medians = []
        for period in range(SOAK_MINUTES // 5):
            values = [highest[name] for minute, highest in samples if minute // 5 == period]
            medians.append(f"{statistics.median(values) / unit:.0f}")
        return " ".join(medians)

    return (f"{len(samples)} rounds; each five minutes, goroutines {trend('go_goroutines', 1)}; "
            f"descriptors {trend('process_open_fds', 1)}; MiB {trend('process_resident_memory_bytes', MIB)}")


def cpu_ticks(pid: int) -> int:
    """Returns the user and system time that a process has used, in clock ticks."""
    user, system = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    return int(user) + int(system)


def resident_bytes(pid: int) -> int:
    """Returns the current resident memory of a process."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


def idle(settings: Settings) -> str:
    """Measures the highest memory and processor use of any site in an idle mesh of twenty sites with one rule."""
    with workload(100, MIB // 4, settings.dir) as source, contextlib.ExitStack() as stack:
        origin = Site("origin", LOOPBACK, source.parent).found()
        pids = [stack.enter_context(origin.serving())]
        for n in range(19):
            site = Site(f"site{n}", LOOPBACK, source.parent).join(origin, "site")
            pids.append(stack.enter_context(site.serving()))
        origin.ferry("publish", source, "--as", DATASET)
        origin.ferry("rule", "add", DATASET, "--copies", 5, "--on", "*")
        time.sleep(30)

        before = [cpu_ticks(pid) for pid in pids]
        time.sleep(60)
        most_ticks = max(cpu_ticks(pid) - old for pid, old in zip(pids, before))
        share = most_ticks / os.sysconf("SC_CLK_TCK") / 60
        resident = max(resident_bytes(pid) for pid in pids)
    return f"at most {resident / MIB:.0f} MiB and {share:.2%} of a core (target under 80 and 1%)"
