"""Measures the cost of proving that a deletion is safe, and compares this build's speed with an earlier build's."""

import contextlib
import os
import shutil
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import wan
from peers import run
from sites import DATASET, Settings, Site, binary, workload

LOOPBACK = wan.Host("127.0.0.1")


def seconds(action: Callable[[], object]) -> float:
    """Runs action, and returns how long it took."""
    start = time.monotonic()
    action()
    return time.monotonic() - start


def describe(ratios: list[float]) -> str:
    """Formats the median of the ratios, and their range."""
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"


def drop(files: int, size: int, settings: Settings) -> str:
    """Compares the time of a drop with the time of `verify --deep` at the keeper.

    The drop leaves only one copy, so the keeper must hash every byte for both commands.
    """
    with workload(files, size, settings.dir) as source:
        keeper = Site("origin", LOOPBACK, source.parent).found()
        with keeper.serving():
            keeper.ferry("publish", source, "--as", DATASET)
            deleter = Site("deleter", LOOPBACK, source.parent).join(keeper, "site")
            with deleter.serving():
                verifying = []
                dropping = []
                for _ in range(settings.runs):
                    deleter.ferry("replicate", DATASET, "--wait")
                    run("sync", "-f", source)
                    verifying.append(seconds(lambda: keeper.ferry("verify", DATASET, "--deep")))
                    dropping.append(seconds(lambda: deleter.ferry("drop", DATASET)))
                    if deleter.replica.exists():
                        raise RuntimeError("the drop left something")

    ratios = [verify / drop for verify, drop in zip(verifying, dropping)]
    return (f"drop {statistics.median(dropping):.2f} s, verify --deep {statistics.median(verifying):.2f} s: "
            f"{describe(ratios)} x its speed")


def publish_once(origin: Site, source: Path, number: int) -> dict[str, float]:
    """Times `publish` at the only site of a new mesh, which has never seen the files."""
    site = replace(origin, name=f"publisher{number}").found()
    with site.serving():
        took = seconds(lambda: site.ferry("publish", source, "--as", f"{site.name}:bench"))
    shutil.rmtree(site.home)
    return {"publish": took}


def pull_once(origin: Site, source: Path, number: int) -> dict[str, float]:
    """Times a new laptop's `get`, and a new site's `replicate`. Each must end with the source's files."""
    laptop = replace(origin, name=f"laptop{number}").join(origin, "guest")
    copy = origin.work / "copy"
    took = {"get": seconds(lambda: laptop.ferry("get", DATASET, copy))}
    run("diff", "-rq", source, copy)
    shutil.rmtree(copy)

    site = replace(origin, name=f"site{number}").join(origin, "site")
    with site.serving():
        took["replicate"] = seconds(lambda: site.ferry("replicate", DATASET, "--wait"))
    run("diff", "-rq", source, site.replica)
    shutil.rmtree(site.home)
    origin.ferry("revoke", site.name)
    return took


def against_earlier(files: int, size: int, settings: Settings) -> str:
    """Compares this build with the binary that $FERRY_EARLIER names. The two builds take turns to go first."""
    if "FERRY_EARLIER" not in os.environ:
        return "not run: FERRY_EARLIER must name the binary of an earlier release"
    builds = {"now": binary(), "earlier": os.environ["FERRY_EARLIER"]}

    with contextlib.ExitStack() as stack:
        source = stack.enter_context(workload(files, size, settings.dir))
        origins = {}
        for name, program in builds.items():
            work = source.with_name(name)
            work.mkdir()
            origins[name] = Site("origin", LOOPBACK, work, program).found()
            stack.enter_context(origins[name].serving())
            origins[name].ferry("publish", source, "--as", DATASET)

        rounds = []
        for number in range(settings.runs + 1):
            order = sorted(builds, reverse=number % 2 == 1)
            published = {name: publish_once(origins[name], source, number) for name in order}
            pulled = {name: pull_once(origins[name], source, number) for name in order}
            rounds.append({name: published[name] | pulled[name] for name in builds})

    measured = rounds[1:]  # The first round only warms the machine up.
    return "; ".join(compare(command, measured) for command in ("publish", "get", "replicate"))


def compare(command: str, rounds: list[dict[str, dict[str, float]]]) -> str:
    """Describes one command's speed in this build, as a multiple of its speed in the earlier build."""
    now = [r["now"][command] for r in rounds]
    earlier = [r["earlier"][command] for r in rounds]
    ratios = [before / after for before, after in zip(earlier, now)]
    return (f"{command} {statistics.median(now):.2f} s against {statistics.median(earlier):.2f} s: "
            f"{describe(ratios)} x its speed")
