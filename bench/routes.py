"""Measures routing and link control between real processes, on an emulated network with 200 Mbit/s uplinks."""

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

MBIT = 200
RTT_MS = 20
SIZE = 512 * MIB  # the default size of the published file
PAYLOAD_SHARE = 8948 / 9000  # Headers take 52 bytes of each 9,000-byte packet.
LINK = MBIT * 1e6 / 8 * PAYLOAD_SHARE  # the payload that an uplink can carry, in bytes a second


@dataclass
class Mesh:
    """A set of running sites and their process IDs. The first site has published the one file in source."""

    network: wan.Wan
    source: Path
    sites: list[Site] = field(default_factory=list)
    pids: list[int] = field(default_factory=list)


@contextlib.contextmanager
def mesh(settings: Settings, parents: list[int], links: str = "", size: int = SIZE) -> Iterator[Mesh]:
    """Starts a mesh of len(parents) + 1 sites, in which site n joins through site parents[n - 1].

    links lists the only pairs of hosts that can reach each other. It numbers hosts from 1, so site n is host n + 1.
    """
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(1, size, settings.dir))
        network = stack.enter_context(wan.network(len(parents) + 1, RTT_MS, MBIT, 0, links))
        m = Mesh(network, source)
        for n, host in enumerate(network.hosts):
            if n == 0:
                site = Site("origin", host, source.parent).found()
            else:
                site = Site(f"site{n}", host, source.parent).join(m.sites[0], "site", via=m.sites[parents[n - 1]])
            m.sites.append(site)
            m.pids.append(stack.enter_context(site.serving()))

        m.sites[0].ferry("publish", source, "--as", DATASET)
        yield m


@dataclass(frozen=True)
class Replication:
    """A replication job that a site has accepted."""

    site: Site
    id: str

    def bytes(self) -> int:
        """Returns how many bytes of the job the site has so far."""
        return int(json.loads(self.site.ferry("job", "show", self.id, "--json"))["bytes"])

    def wait(self) -> None:
        """Waits for the job to finish."""
        self.site.ferry("job", "watch", self.id)

    def wait_past(self, mark: int) -> float:
        """Waits until the job has more than mark bytes, and returns the time of the monotonic clock."""
        while self.bytes() <= mark:
            time.sleep(0.02)
        return time.monotonic()


def submit(site: Site, dataset: str = DATASET, *flags: object) -> Replication:
    """Asks a site to replicate a dataset, and returns without waiting for the transfer."""
    answer = json.loads(site.ferry("replicate", dataset, "--json", *flags))
    return Replication(site, answer["job"])


def rates(seconds: float, *jobs: Replication) -> list[float]:
    """Watches the jobs for the given time, and returns the rate of each job in bytes a second."""
    start = time.monotonic()
    before = [job.bytes() for job in jobs]
    time.sleep(seconds)
    took = time.monotonic() - start
    return [(job.bytes() - old) / took for job, old in zip(jobs, before)]


def replicate(m: Mesh, site: Site) -> tuple[float, float]:
    """Replicates the dataset to a site. Returns the seconds until the first verified chunk, and until the end."""
    start = time.monotonic()
    job = submit(site)
    first = job.wait_past(0)
    job.wait()
    took = time.monotonic() - start

    run("diff", "-rq", m.source, site.replica)
    return first - start, took


def spread(values: list[float], form: str) -> str:
    """Formats the median and the range of the values, with the format specification form."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def repeated(settings: Settings, measure: Callable[[], list[float]]) -> list[list[float]]:
    """Calls measure once for each run. For each quantity that measure returns, the result has a list of its values."""
    rows = [measure() for _ in range(settings.runs)]
    return [list(column) for column in zip(*rows)]


def chain(settings: Settings) -> str:
    """Compares a transfer over three hops with a transfer over one hop, in a row of four sites."""
    def measure() -> list[float]:
        with mesh(settings, [0, 1, 2], "1-2,2-3,3-4") as m:
            first_chunk, three_hops = replicate(m, m.sites[3])
            near = m.sites[1].excluding(m.sites[3])  # The far site is now a holder, and must not help.
            _, one_hop = replicate(m, near)
            return [one_hop / three_hops, first_chunk]

    ratio, first = repeated(settings, measure)
    return f"{spread(ratio, '.0%')} of one hop (target 85%); first chunk after {spread(first, '.2f')} s (target 3)"


def slow_down(host: wan.Host, towards: wan.Host, mbit: float) -> None:
    """Limits the rate at which host sends to one other host. Its traffic to the remaining hosts is unaffected."""
    device = "wan" + host.address.rsplit(".", 1)[1]
    subprocess.run([*host.enter, "tc", "-batch", "-"], check=True, text=True, input=(
        f"qdisc add dev {device} root handle 1: htb\n"
        f"class add dev {device} parent 1: classid 1:1 htb rate {mbit}mbit quantum 9000\n"
        f"qdisc add dev {device} parent 1:1 pfifo limit 16\n"
        f"filter add dev {device} parent 1: protocol ip u32 match ip dst {towards.address} flowid 1:1\n"))


def detour(settings: Settings) -> str:
    """Checks that a site takes a fast route through a relay when its direct link has a tenth of the speed."""
    def measure() -> list[float]:
        with mesh(settings, [0, 1], "1-2,2-3") as m:
            _, relay_only = replicate(m, m.sites[2])
        with mesh(settings, [0, 0]) as m:
            slow_down(m.sites[0].host, m.sites[2].host, MBIT / 10)
            _, with_slow_link = replicate(m, m.sites[2])
        return [relay_only / with_slow_link]

    return f"{spread(repeated(settings, measure)[0], '.0%')} of the fast route alone (target 85%)"


def failover(how: signal.Signals, settings: Settings) -> str:
    """Measures how a transfer recovers when the busier of its two relays gets the signal how, half way through.

    SIGKILL resets the relay's connections. SIGSTOP leaves them open but silent, as a power cut would.
    """
    def measure() -> list[float]:
        with mesh(settings, [0, 0, 1], "1-2,1-3,2-4,3-4") as m:
            time.sleep(2)
            job = submit(m.sites[3])
            job.wait_past(SIZE // 2)

            busier = max(1, 2, key=lambda n: m.network.sent()[n])
            os.kill(m.pids[busier], how)
            killed = time.monotonic()
            time.sleep(0.5)  # Let the data that was already in flight arrive.
            flowing = job.wait_past(job.bytes())
            job.wait()

            os.kill(m.pids[busier], signal.SIGKILL)
            run("diff", "-rq", m.source, m.sites[3].replica)
            payload_sent = m.network.sent()[0] * PAYLOAD_SHARE
            return [flowing - killed, payload_sent / SIZE - 1]

    pause, twice = repeated(settings, measure)
    return (f"flowing again after {spread(pause, '.1f')} s (target 10); "
            f"the holder sent {spread(twice, '.1%')} twice (target 5%)")


def shares(end: int, settings: Settings) -> str:
    """Checks that two groups divide a link 70 to 30. The shares are set at the sender (end 0) or receiver (end 1)."""
    def measure() -> list[float]:
        with mesh(settings, [0]) as m:
            m.sites[end].ferry("link", "set", m.sites[1 - end].name, "--share", "atlas=70", "--share", "cms=30")
            for group in ("atlas", "cms"):
                m.sites[0].ferry("publish", m.source, "--as", f"{group}:bench")

            jobs = [submit(m.sites[1], "atlas:bench"), submit(m.sites[1], "cms:bench")]
            time.sleep(2)
            atlas, cms = rates(24, *jobs)
            return [atlas / (atlas + cms), (atlas + cms) / LINK]

    part, full = repeated(settings, measure)
    return (f"the larger share got {spread(part, '.1%')} (target 70% within 5%), "
            f"with the link {spread(full, '.0%')} full")


def limit(end: int, settings: Settings) -> str:
    """Measures how closely a transfer keeps to a rate limit that is set at the sender (end 0) or receiver (end 1)."""
    size = 128 * MIB

    def measure() -> list[float]:
        with mesh(settings, [0], size=size) as m:
            m.sites[end].ferry("link", "set", m.sites[1 - end].name, "--limit", "8MB/s")
            _, took = replicate(m, m.sites[1])
            return [size / took / 8e6 - 1]

    return f"{spread(repeated(settings, measure)[0], '+.1%')} from a limit of 8 MB/s (target within 5%)"


def urgent(settings: Settings) -> str:
    """Measures how much of a busy link a high-priority job gets, from 1 to 2 s after its start and in the next 10 s."""
    def measure() -> list[float]:
        with mesh(settings, [0]) as m:
            m.sites[0].ferry("publish", m.source, "--as", "origin:urgent")
            background = submit(m.sites[1])
            background.wait_past(SIZE // 8)

            start = time.monotonic()
            job = submit(m.sites[1], "origin:urgent", "--priority", 10)
            time.sleep(start + 1 - time.monotonic())
            early_rate = rates(1, job)[0]
            later_rate = rates(10, job)[0]
            return [early_rate / LINK, later_rate / LINK]

    early, later = repeated(settings, measure)
    return f"{spread(early, '.0%')} of the link in its second second (target 80%), and then {spread(later, '.0%')}"


def estimate(settings: Settings) -> str:
    """Compares the time left that `ferry why` estimates during a transfer with the time that was really left."""
    def measure() -> list[float]:
        with mesh(settings, [0, 1], "1-2,2-3") as m:
            job = submit(m.sites[2])
            estimates = []
            for _ in range(4):
                time.sleep(4)
                asked = time.monotonic()
                answer = json.loads(m.sites[2].ferry("why", job.id, "--json"))
                estimates.append((asked, answer["seconds_left"]))

            job.wait()
            finished = time.monotonic()
            errors = [abs(left / (finished - asked) - 1) for asked, left in estimates]
            return [max(errors)]

    return f"the worst of four estimates was off by {spread(repeated(settings, measure)[0], '.0%')} (target 20%)"


def big_job(settings: Settings) -> str:
    """Measures how soon a site accepts a job that lists 100,000 files, and checks that the job survives two kills.

    The site is killed as soon as it has accepted the job, and again half way through. This case runs on loopback.
    """
    count = 100_000
    size = 100
    loopback = wan.Host("127.0.0.1")
    accepted = []
    with workload(count, size, settings.dir) as source:
        names = source.with_name("names.txt")
        names.write_text("".join(f"{path.relative_to(source)}\n" for path in source.glob("*/*")))
        origin = Site("origin", loopback, source.parent).found()
        with origin.serving():
            origin.ferry("publish", source, "--as", DATASET)
            for n in range(settings.runs):
                site = Site(f"site{n}", loopback, source.parent).join(origin, "site")
                with site.serving() as pid:
                    start = time.monotonic()
                    job = submit(site, DATASET, "--files", names)
                    accepted.append(time.monotonic() - start)
                    os.kill(pid, signal.SIGKILL)
                with site.serving() as pid:
                    job.wait_past(count * size // 2)
                    os.kill(pid, signal.SIGKILL)
                with site.serving():
                    job.wait()
                run("diff", "-rq", source, site.replica)

    return (f"a list of {count} files was accepted in {spread(accepted, '.2f')} s (target 1), "
            "and finished after two kills")
