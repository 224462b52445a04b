"""Routed transfers between real processes on the emulated network, all at 200 Mbit/s."""

import contextlib
import json
import os
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import wan
from peers import MIB, run
from sites import DATASET, Settings, Site, workload

MBIT, RTT_MS, SIZE = 200, 20, 512 * MIB
# A host's uplink also carries the headers of its 9,000-byte packets.
LINK = MBIT * 1e6 / 8 * 8948 / 9000


@dataclass
class Mesh:
    """Serving sites, of which the first has published one file."""

    network: wan.Wan
    source: Path
    sites: list[Site] = field(default_factory=list)
    pids: list[int] = field(default_factory=list)


@contextlib.contextmanager
def mesh(s: Settings, parents: list[int], links: str = "", size: int = SIZE) -> Iterator[Mesh]:
    """Each site but the first joins through its parent."""
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(1, size, s.dir))
        m = Mesh(stack.enter_context(wan.network(len(parents) + 1, RTT_MS, MBIT, 0, links)), source)
        for n, host in enumerate(m.network.hosts):
            site = Site(f"site{n}" if n else "origin", host, source.parent)
            m.sites.append(site.join(m.sites[0], "site", via=m.sites[parents[n - 1]]) if n else site.found())
            m.pids.append(stack.enter_context(site.serving()))
        m.sites[0].ferry("publish", source, "--as", DATASET)
        yield m


@dataclass(frozen=True)
class Order:
    site: Site
    job: str

    def bytes(self) -> int:
        return int(json.loads(self.site.ferry("job", "show", self.job, "--json"))["bytes"])

    def wait(self) -> None:
        self.site.ferry("job", "watch", self.job)

    def passes(self, mark: int) -> float:
        """Returns when it has more than so many bytes."""
        while self.bytes() <= mark:
            time.sleep(0.02)
        return time.monotonic()


def order(site: Site, dataset: str = DATASET, *flags: object) -> Order:
    return Order(site, json.loads(site.ferry("replicate", dataset, "--json", *flags))["job"])


def rates(seconds: float, *orders: Order) -> list[float]:
    start, before = time.monotonic(), [o.bytes() for o in orders]
    time.sleep(seconds)
    took = time.monotonic() - start
    return [(o.bytes() - b) / took for o, b in zip(orders, before)]


def replicate(m: Mesh, site: Site) -> tuple[float, float]:
    """The seconds until the first verified chunk, and until the end."""
    start = time.monotonic()
    job = order(site)
    first = job.passes(0)
    job.wait()
    took = time.monotonic() - start
    run("diff", "-rq", m.source, site.replica)
    return first - start, took


def spread(values: list[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def repeated(s: Settings, measure: Callable[[], list[float]]) -> list[list[float]]:
    return [list(column) for column in zip(*(measure() for _ in range(s.runs)))]


def chain(s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0, 1, 2], "1-2,2-3,3-4") as m:
            first, far = replicate(m, m.sites[3])
            return [replicate(m, m.sites[1].excluding(m.sites[3]))[1] / far, first]

    ratio, first = repeated(s, measure)
    return f"{spread(ratio, '.0%')} of one hop (target 85%); first chunk after {spread(first, '.2f')} s (target 3)"


def slow_down(host: wan.Host, towards: wan.Host, mbit: float) -> None:
    device = "wan" + host.address.rsplit(".", 1)[1]
    subprocess.run([*host.enter, "tc", "-batch", "-"], check=True, text=True, input=(
        f"qdisc add dev {device} root handle 1: htb\n"
        f"class add dev {device} parent 1: classid 1:1 htb rate {mbit}mbit quantum 9000\n"
        f"qdisc add dev {device} parent 1:1 pfifo limit 16\n"
        f"filter add dev {device} parent 1: protocol ip u32 match ip dst {towards.address} flowid 1:1\n"))


def detour(s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0, 1], "1-2,2-3") as m:
            fast = replicate(m, m.sites[2])[1]
        with mesh(s, [0, 0]) as m:
            slow_down(m.sites[0].host, m.sites[2].host, MBIT / 10)
            return [fast / replicate(m, m.sites[2])[1]]

    return f"{spread(repeated(s, measure)[0], '.0%')} of the fast route alone (target 85%)"


def failover(how: signal.Signals, s: Settings) -> str:
    """SIGKILL resets the hop's connections, and SIGSTOP leaves them silent, as a power cut would."""
    def measure() -> list[float]:
        with mesh(s, [0, 0, 1], "1-2,1-3,2-4,3-4") as m:
            time.sleep(2)
            job = order(m.sites[3])
            job.passes(SIZE // 2)
            hop = m.pids[max(1, 2, key=lambda n: m.network.sent()[n])]
            os.kill(hop, how)
            killed = time.monotonic()
            time.sleep(0.5)  # for what was on its way
            flowing = job.passes(job.bytes())
            job.wait()
            os.kill(hop, signal.SIGKILL)
            run("diff", "-rq", m.source, m.sites[3].replica)
            return [flowing - killed, m.network.sent()[0] * LINK / (MBIT * 1e6 / 8) / SIZE - 1]

    pause, twice = repeated(s, measure)
    return f"flowing again after {spread(pause, '.1f')} s (target 10); the holder sent {spread(twice, '.1%')} twice (target 5%)"


def shares(end: int, s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0]) as m:
            m.sites[end].ferry("link", "set", m.sites[1 - end].name, "--share", "atlas=70", "--share", "cms=30")
            for group in ("atlas", "cms"):
                m.sites[0].ferry("publish", m.source, "--as", f"{group}:bench")
            jobs = [order(m.sites[1], "atlas:bench"), order(m.sites[1], "cms:bench")]
            time.sleep(2)
            atlas, cms = rates(24, *jobs)
            return [atlas / (atlas + cms), (atlas + cms) / LINK]

    part, full = repeated(s, measure)
    return f"the larger share got {spread(part, '.1%')} (target 70% within 5%), with the link {spread(full, '.0%')} full"


def limit(end: int, s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0], size=128 * MIB) as m:
            m.sites[end].ferry("link", "set", m.sites[1 - end].name, "--limit", "8MB/s")
            return [128 * MIB / replicate(m, m.sites[1])[1] / 8e6 - 1]

    return f"{spread(repeated(s, measure)[0], '+.1%')} from a limit of 8 MB/s (target within 5%)"


def urgent(s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0]) as m:
            m.sites[0].ferry("publish", m.source, "--as", "origin:urgent")
            order(m.sites[1]).passes(SIZE // 8)
            start = time.monotonic()
            job = order(m.sites[1], "origin:urgent", "--priority", 10)
            time.sleep(start + 1 - time.monotonic())
            return [rates(1, job)[0] / LINK, rates(10, job)[0] / LINK]

    early, later = repeated(s, measure)
    return f"{spread(early, '.0%')} of the link in its second second (target 80%), and then {spread(later, '.0%')}"


def estimate(s: Settings) -> str:
    def measure() -> list[float]:
        with mesh(s, [0, 1], "1-2,2-3") as m:
            job, finishes = order(m.sites[2]), []
            for _ in range(4):
                time.sleep(4)
                finishes.append((time.monotonic(), json.loads(m.sites[2].ferry("why", job.job, "--json"))["seconds_left"]))
            job.wait()
            return [max(abs(left / (time.monotonic() - asked) - 1) for asked, left in finishes)]

    return f"the worst of four estimates was off by {spread(repeated(s, measure)[0], '.0%')} (target 20%)"


def big_job(s: Settings) -> str:
    """On loopback. The site is killed as soon as it has accepted the job, and again half way through."""
    count, loopback, accepted = 100_000, wan.Host("127.0.0.1"), []
    with workload(count, 100, s.dir) as source:
        names = source.with_name("names.txt")
        names.write_text("".join(f"{path.relative_to(source)}\n" for path in source.glob("*/*")))
        origin = Site("origin", loopback, source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(s.runs):
                site = Site(f"site{n}", loopback, source.parent).join(origin, "site")
                with site.serving() as pid:
                    start = time.monotonic()
                    job = order(site, DATASET, "--files", names)
                    accepted.append(time.monotonic() - start)
                    os.kill(pid, signal.SIGKILL)
                with site.serving() as pid:
                    job.passes(count * 100 // 2)
                    os.kill(pid, signal.SIGKILL)
                with site.serving():
                    job.wait()
                run("diff", "-rq", source, site.replica)
    return f"a list of {count} files was accepted in {spread(accepted, '.2f')} s (target 1), and finished after two kills"
