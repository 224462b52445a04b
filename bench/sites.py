"""Real ferry processes, for the benchmarks to drive."""

import atexit
import contextlib
import functools
import itertools
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import wan
from peers import MIB, Copy, Job, run

DATASET = "origin:bench"
PORTS = itertools.count(7500)


@dataclass(frozen=True)
class Settings:
    dir: str
    runs: int
    also: list[str]


@contextlib.contextmanager
def workload(files: int, size: int, parent: str) -> Iterator[Path]:
    """A folder of incompressible files, a thousand to a subfolder. Its parent is free for scratch."""
    with tempfile.TemporaryDirectory(dir=parent) as top:
        os.chmod(top, 0o755)
        for n in range(files):
            path = Path(top, "source", f"run{n // 1000:03}", f"file{n:06}.dat")
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as out:
                for start in range(0, size, 64 * MIB):
                    out.write(os.urandom(min(64 * MIB, size - start)))
        yield Path(top, "source")


@functools.cache
def binary() -> str:
    """The ferry under test: $FERRY, or else a fresh build of this checkout."""
    if given := os.environ.get("FERRY"):
        return given
    scratch = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, scratch)
    path = f"{scratch}/ferry"
    subprocess.run(["go", "build", "-o", path, "./cmd/ferry"], cwd=Path(__file__).parent.parent, check=True,
                   env=os.environ | {"CGO_ENABLED": "0"})
    return path


@dataclass(frozen=True)
class Site:
    name: str
    host: wan.Host
    work: Path
    program: str = ""  # another binary than the one under test

    @property
    def home(self) -> Path:
        return self.work / self.name

    @property
    def replica(self) -> Path:
        return self.home / "data" / DATASET.replace(":", "/")

    def argv(self, *args: object) -> list[str]:
        return [*self.host.enter, self.program or binary(), "--home", str(self.home), *map(str, args)]

    def ferry(self, *args: object) -> str:
        return run(*self.argv(*args))

    def peak_memory_of(self, *args: object) -> int:
        """Runs a command, and returns the most bytes that it had resident."""
        peak = 0
        with subprocess.Popen(self.argv(*args), stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with contextlib.suppress(AssertionError, OSError):  # it has just ended
                    peak = peak_memory(process.pid)
                time.sleep(0.01)
        if process.returncode:
            raise RuntimeError(f"exit {process.returncode}")
        return peak

    def found(self) -> "Site":
        self.ferry("init", "--name", self.name, "--listen", f"{self.host.address}:{next(PORTS)}")
        return self

    def join(self, inviter: "Site", role: str, via: "Site | None" = None) -> "Site":
        listen = () if role == "guest" else ("--listen", f"{self.host.address}:{next(PORTS)}")
        token = inviter.ferry("invite", "--role", role, "--via", (via or inviter).name).strip()
        self.ferry("join", token, "--name", self.name, *listen)
        return self

    def excluding(self, source: "Site") -> "Site":
        self.ferry("settings", "--exclude", source.name)
        return self

    @contextlib.contextmanager
    def serving(self, *flags: str) -> Iterator[int]:
        """Yields the process's id."""
        with subprocess.Popen(self.argv("serve", "--log", "warn", *flags), stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                if not process.stdout.readline().startswith("ready"):
                    raise RuntimeError(f"{self.name} did not start")
                yield process.pid
            finally:
                process.terminate()


def peak_memory(pid: int) -> int:
    """The most bytes that a running process has had resident."""
    match = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert match
    return int(match[1]) * 1024


def ferry(clear: bool, runs: int, job: Job) -> Iterator[Copy]:
    """Each copy is the first `ferry get` of a laptop that has only joined: no daemon, nothing cached."""
    def copy(to: Path) -> None:
        got = json.loads(laptops.pop().ferry("get", DATASET, to, "--json"))
        if got["fetched_bytes"] < got["bytes"]:
            raise RuntimeError("some of the copy did not cross the network")

    origin = Site("origin", job.server, job.work).found()
    with origin.serving():
        laptops = [Site(f"laptop{n}", job.client, job.work).join(origin, "guest") for n in range(runs)]
        for laptop in laptops if clear else ():
            origin.ferry("link", "set", laptop.name, "--clear")
            laptop.ferry("link", "set", origin.name, "--clear")
        origin.ferry("publish", job.source, "--as", DATASET)
        yield copy
