"""The limits that take too long for a test to reach, each filled to the brim through the API, under a memory cap."""

import itertools
import resource
import time
from collections.abc import Callable

import sites
from catalog import LOOPBACK, Api, scratch, seconds
from peers import MIB
from sites import DATASET, Settings, Site

CAP = 1536 * MIB


def fill(route: str, limit: int, body: Callable[[int], object], listing: tuple[str, ...], s: Settings) -> str:
    """The site holds none of the dataset, whose only holder has gone, so that its jobs stay open."""
    with scratch(s) as top:
        origin = Site("origin", LOOPBACK, top).found()
        (top / "file").write_text("x")
        with origin.serving():
            site = Site("site", LOOPBACK, top).join(origin, "admin")
            origin.ferry("publish", top / "file", "--as", DATASET)
            site.ferry("files", DATASET)
        with site.serving() as pid:
            resource.prlimit(pid, resource.RLIMIT_DATA, (CAP, CAP))
            api, start = Api(site), time.monotonic()
            for n in itertools.count():
                status, answer = api.post(route, body(n))
                if (status == 200) != (n < limit) or n == limit and b"limit of %d" % limit not in answer:
                    raise RuntimeError(f"call {n}: {status} {answer!r}")
                if n == limit:
                    break
            filled, listed = time.monotonic() - start, seconds(lambda: site.ferry(*listing))
            return f"{limit} in {filled:.0f} s, and the next refused; `{' '.join(listing)}` {listed:.1f} s; {sites.peak_memory(pid) / MIB:.0f} MiB"


def subscriptions(s: Settings) -> str:
    return fill("subscriptions", 10_000, lambda n: {"pattern": f"origin:run{n}"}, ("status",), s)


def rules(s: Settings) -> str:
    return fill("rules", 100_000, lambda n: {"pattern": f"origin:run{n}", "copies": 1, "on": "*", "lifetime_ns": 10**15}, ("rule", "ls"), s)


def jobs(s: Settings) -> str:
    return fill("jobs", 100_000, lambda _: {"dataset": DATASET}, ("job", "ls"), s)


def readers(s: Settings) -> str:
    return fill("readers", 1000, lambda n: {"dataset": DATASET, "set": [f"g{n}"]}, ("readers", DATASET), s)
