"""Checks the limits that would take too long for a test to reach.

Each case adds items through the API until the node refuses one. The node runs under a memory cap.
"""

import resource
import time
from collections.abc import Callable

import sites
from catalog import LOOPBACK, Api, scratch, seconds
from peers import MIB
from sites import DATASET, Settings, Site

MEMORY_CAP = 1536 * MIB


def fill(route: str, limit: int, body: Callable[[int], object], listing: tuple[str, ...], settings: Settings) -> str:
    """Checks that a site accepts limit requests to an API route, and refuses the next with an error naming the limit.

    body(n) is the body of request n. listing is the command that lists the items, which is timed at the end.
    The site has no copy of the dataset and the only holder has stopped, so the site's jobs never finish.
    """
    with scratch(settings) as top:
        origin = Site("origin", LOOPBACK, top).found()
        (top / "file").write_text("x")
        with origin.serving():
            site = Site("site", LOOPBACK, top).join(origin, "admin")
            origin.ferry("publish", top / "file", "--as", DATASET)
            site.ferry("files", DATASET)

        with site.serving() as pid:
            resource.prlimit(pid, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
            api = Api(site)
            start = time.monotonic()
            for n in range(limit):
                status, answer = api.post(route, body(n))
                if status != 200:
                    raise RuntimeError(f"call {n}: {status} {answer!r}")

            status, answer = api.post(route, body(limit))
            if status == 200 or b"limit of %d" % limit not in answer:
                raise RuntimeError(f"call {limit}: {status} {answer!r}")
            filled = time.monotonic() - start

            listed = seconds(lambda: site.ferry(*listing))
            return (f"{limit} in {filled:.0f} s, and the next refused; "
                    f"`{' '.join(listing)}` {listed:.1f} s; {sites.peak_memory(pid) / MIB:.0f} MiB")


def subscriptions(settings: Settings) -> str:
    return fill("subscriptions", 10_000, lambda n: {"pattern": f"origin:run{n}"}, ("status",), settings)


def rules(settings: Settings) -> str:
    def rule(n: int) -> object:
        return {"pattern": f"origin:run{n}", "copies": 1, "on": "*", "lifetime_ns": 10**15}

    return fill("rules", 100_000, rule, ("rule", "ls"), settings)


def jobs(settings: Settings) -> str:
    return fill("jobs", 100_000, lambda _: {"dataset": DATASET}, ("job", "ls"), settings)


def readers(settings: Settings) -> str:
    return fill("readers", 1000, lambda n: {"dataset": DATASET, "set": [f"g{n}"]}, ("readers", DATASET), settings)
