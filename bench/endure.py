"""Real processes under faults and load: kills, a crowd of laptops, a soak, and an idle mesh."""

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

KILLS, LAPTOPS, SOAK_MINUTES = 200, 200, 30


def start(site: Site, *flags: str) -> subprocess.Popen[bytes]:
    with (site.work / f"{site.name}.log").open("ab") as log:
        return subprocess.Popen(site.argv("serve", "--log", "error", *flags), stdout=subprocess.DEVNULL, stderr=log)


def succeeds(site: Site, *args: object) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        return subprocess.run(site.argv(*args), capture_output=True, timeout=60).returncode == 0
    return False


@contextlib.contextmanager
def cut_off(site: Site, others: list[Site]) -> Iterator[None]:
    def routes(verb: str) -> None:
        for other in others:
            run(*site.host.enter, "ip", "route", verb, "blackhole", other.host.address)

    routes("add")
    try:
        yield
    finally:
        routes("del")


def produce(site: Site, source: Path, stop: threading.Event) -> int:
    """Adds and replaces files of the site's own dataset, and returns how many versions were acknowledged."""
    source.mkdir()
    versions = 0
    while not stop.wait(0.5):
        for _ in range(5):
            (source / f"file{random.randrange(60)}").write_bytes(os.urandom(random.choice([0, 100, 50_000, 3 * MIB])))
        versions += succeeds(site, "publish", source, "--as", f"load:{site.name}", "--copy")
    return versions


def kills(s: Settings) -> str:
    """Five sites all publish and all subscribe, while one after another is killed, and some are cut off."""
    with scratch(s) as top, wan.network(5, 10, 400) as network, ThreadPoolExecutor(5) as pool:
        members = [Site("site0", network.hosts[0], top).found()]
        running, stop = {members[0]: start(members[0])}, threading.Event()
        try:
            wait_until(lambda: '"online":true' in members[0].ferry("status", "--json"))
            members += [Site(f"site{n}", network.hosts[n], top).join(members[0], "admin") for n in range(1, 5)]
            running |= {site: start(site) for site in members[1:]}
            for site in members:
                site.ferry("settings", "--keep-aside", "10s")
                site.ferry("subscribe", "load:*")
            producers = [pool.submit(produce, site, top / f"source-{site.name}", stop) for site in members]
            for _ in range(KILLS // 10):
                with cut_off(random.choice(members), random.sample(members, random.choice([0, 0, 2, 4]))):
                    for victim in random.choices(members, k=10):
                        time.sleep(random.uniform(0, 1.5))
                        if running[victim].poll() is not None:
                            raise RuntimeError(f"{victim.name} ended by itself: {(top / f'{victim.name}.log').read_text()[-2000:]}")
                        running[victim].kill()
                        running[victim].wait()
                        running[victim] = start(victim)
            stop.set()
            versions, calm = sum(producer.result() for producer in producers), time.monotonic()
            for site in members:
                site.ferry("publish", top / f"source-{site.name}", "--as", f"load:{site.name}", "--copy")
            for site, author in itertools.product(members, members):
                diff = ["diff", "-rq", "-x", ".ferry-partial-*", top / f"source-{author.name}", site.home / "data/load" / author.name]
                try:
                    wait_until(lambda: subprocess.run([*map(str, diff)], capture_output=True).returncode == 0, 400)
                except subprocess.TimeoutExpired:
                    raise RuntimeError(subprocess.run([*map(str, diff)], capture_output=True, text=True).stdout + site.ferry("status")) from None
            settled = time.monotonic() - calm
            for site in members:
                site.ferry("verify", "--deep")
        finally:
            stop.set()
            for process in running.values():
                process.kill()
    return f"{KILLS} kills during {versions} publications; every file at every site matched {settled:.0f} s later"


def laptops(s: Settings) -> str:
    """Real laptops have processors of their own, so these leave the site and the network theirs."""
    size = 16 * MIB
    with workload(4, size // 4, s.dir) as source, wan.network(2, 20, 1000) as network:
        origin = Site("origin", network.hosts[0], source.parent).found()
        with origin.serving() as pid:
            origin.ferry("publish", source, "--as", DATASET)
            crowd = [Site(f"laptop{n}", network.hosts[1], source.parent).join(origin, "guest") for n in range(LAPTOPS)]
            began = time.monotonic()
            with ThreadPoolExecutor(LAPTOPS) as pool:
                for pull in [pool.submit(run, "nice", "-n19", *laptop.argv("get", DATASET, laptop.home / "copy")) for laptop in crowd]:
                    pull.result()
            took, peak = time.monotonic() - began, sites.peak_memory(pid)
        for laptop in crowd:
            run("diff", "-rq", source, laptop.home / "copy")
    return f"all {LAPTOPS} had {size // MIB} MiB after {took:.0f} s; the site peaked at {peak / MIB:.0f} MiB"


def soak(s: Settings) -> str:
    """One site publishes, one subscribes, one fetches and drops and has a gateway, and a laptop pulls, without pause."""
    names = ("go_goroutines", "process_open_fds", "process_resident_memory_bytes")
    with workload(20, 256 << 10, s.dir) as source, contextlib.ExitStack() as stack:
        ports, members = [next(PORTS) for _ in range(3)], [Site("origin", LOOPBACK, source.parent).found()]
        for n, port in enumerate(ports):
            if n > 0:
                members.append(Site(f"site{n}", LOOPBACK, source.parent).join(members[0], "site"))
            stack.enter_context(members[n].serving("--http", f"127.0.0.1:{port}"))
            members[n].ferry("settings", "--keep-aside", "30s", "--keep-jobs", "1m")
        (origin, keeper, cache), token = members, members[0].ferry("token").strip()
        laptop, files = Site("laptop", LOOPBACK, source.parent).join(origin, "guest"), sorted(source.glob("*/*"))
        keeper.ferry("subscribe", DATASET)
        origin.ferry("rule", "add", DATASET, "--copies", 2, "--on", "origin|site1", "--grace", "10s")

        def fetch(port: int, path: str) -> str:
            return run("curl", "-fsS", "--oauth2-bearer", token, f"http://127.0.0.1:{port}/{path}", *(["-o", os.devnull] * path.startswith("data")))

        samples: list[tuple[float, list[list[float]]]] = []
        began = time.monotonic()
        while (minute := (time.monotonic() - began) / 60) < SOAK_MINUTES:
            random.choice(files).write_bytes(os.urandom(256 << 10))
            origin.ferry("publish", source, "--as", DATASET)
            fetch(ports[2], f"data/{DATASET.replace(':', '/')}/{random.choice(files).relative_to(source)}")
            cache.ferry("replicate", DATASET, "--wait")
            laptop.ferry("get", DATASET, laptop.home / "copy")
            shutil.rmtree(laptop.home / "copy")
            cache.ferry("drop", DATASET)
            pages = [fetch(port, "metrics") for port in ports]
            samples.append((minute, [[float(re.findall(rf"^{name} (\S+)", page, re.M)[0]) for name in names] for page in pages]))
            time.sleep(0.5)

    def course(column: int, unit: float) -> str:
        """The largest site's median over each five minutes."""
        return " ".join(f"{statistics.median(max(row[column] for row in rows) for at, rows in samples if at // 5 == period) / unit:.0f}"
                        for period in range(SOAK_MINUTES // 5))

    return f"{len(samples)} rounds; each five minutes, goroutines {course(0, 1)}; descriptors {course(1, 1)}; MiB {course(2, MIB)}"


def idle(s: Settings) -> str:
    def ticks(pid: int) -> int:
        return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))

    with workload(100, MIB // 4, s.dir) as source, contextlib.ExitStack() as stack:
        origin = Site("origin", LOOPBACK, source.parent).found()
        pids = [stack.enter_context(origin.serving())]
        pids += [stack.enter_context(Site(f"site{n}", LOOPBACK, source.parent).join(origin, "site").serving()) for n in range(19)]
        origin.ferry("publish", source, "--as", DATASET)
        origin.ferry("rule", "add", DATASET, "--copies", 5, "--on", "*")
        time.sleep(30)
        before = [ticks(pid) for pid in pids]
        time.sleep(60)
        share = max(ticks(pid) - old for pid, old in zip(pids, before)) / os.sysconf("SC_CLK_TCK") / 60
        resident = max(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids) * os.sysconf("SC_PAGE_SIZE")
    return f"at most {resident / MIB:.0f} MiB and {share:.2%} of a core (target under 80 and 1%)"
