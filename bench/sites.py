"""Starts and drives the real ferry processes that the benchmarks measure."""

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
PORTS = itertools.count(7500)  # Each listener takes the next port, so no two share a port.


@dataclass(frozen=True)
class Settings:
    """The command-line options of run.py, which every case receives."""

    dir: str  # the folder for test files and nodes' homes
    runs: int  # how many times to repeat a measurement
    also: list[str]  # extra tools to compare with, named as in peers.TOOLS


@contextlib.contextmanager
def workload(files: int, size: int, parent: str) -> Iterator[Path]:
    """Yields a temporary folder of random files, each of size bytes, with a thousand files in each subfolder.

    The folder's parent is temporary too, so the caller may put homes and copies there.
    """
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
    """Returns the path of the ferry binary under test: $FERRY if it is set, or else a fresh build of this checkout."""
    if given := os.environ.get("FERRY"):
        return given

    scratch = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, scratch)
    path = f"{scratch}/ferry"
    checkout = Path(__file__).parent.parent
    env = os.environ | {"CGO_ENABLED": "0"}
    subprocess.run(["go", "build", "-o", path, "./cmd/ferry"], cwd=checkout, check=True, env=env)
    return path


@dataclass(frozen=True)
class Site:
    """One member of a mesh, which may be a site or a guest. The methods run ferry commands as that member."""

    name: str
    host: wan.Host
    work: Path  # the folder that contains the member's home
    program: str = ""  # if set, the binary to run instead of the binary under test

    @property
    def home(self) -> Path:
        return self.work / self.name

    @property
    def replica(self) -> Path:
        """The folder in which this site stores its replica of DATASET."""
        return self.home / "data" / DATASET.replace(":", "/")

    def argv(self, *args: object) -> list[str]:
        """Returns the command line that runs ferry with args on this member's host, with this member's home."""
        return [*self.host.enter, self.program or binary(), "--home", str(self.home), *map(str, args)]

    def ferry(self, *args: object) -> str:
        """Runs a ferry command and returns its output. Raises an error if the command fails."""
        return run(*self.argv(*args))

    def peak_memory_of(self, *args: object) -> int:
        """Runs a ferry command, and returns its peak resident memory in bytes."""
        peak = 0
        with subprocess.Popen(self.argv(*args), stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with contextlib.suppress(AssertionError, OSError):  # The process may have just ended.
                    peak = peak_memory(process.pid)
                time.sleep(0.01)
        if process.returncode:
            raise RuntimeError(f"exit {process.returncode}")
        return peak

    def found(self) -> "Site":
        """Creates a new mesh with this site as its founder."""
        self.ferry("init", "--name", self.name, "--listen", f"{self.host.address}:{next(PORTS)}")
        return self

    def join(self, inviter: "Site", role: str, via: "Site | None" = None) -> "Site":
        """Joins the inviter's mesh in the given role. The invite is redeemed at via, or else at the inviter."""
        listen = () if role == "guest" else ("--listen", f"{self.host.address}:{next(PORTS)}")
        token = inviter.ferry("invite", "--role", role, "--via", (via or inviter).name).strip()
        self.ferry("join", token, "--name", self.name, *listen)
        return self

    def excluding(self, source: "Site") -> "Site":
        """Tells this site not to download from source."""
        self.ferry("settings", "--exclude", source.name)
        return self

    @contextlib.contextmanager
    def serving(self, *flags: str) -> Iterator[int]:
        """Runs `ferry serve` until the with block ends, and yields the process ID once the node is ready."""
        argv = self.argv("serve", "--log", "warn", *flags)
        with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                if not process.stdout.readline().startswith("ready"):
                    raise RuntimeError(f"{self.name} did not start")
                yield process.pid
            finally:
                process.terminate()


def peak_memory(pid: int) -> int:
    """Returns the peak resident memory of a running process, in bytes."""
    match = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert match
    return int(match[1]) * 1024


def ferry(clear: bool, runs: int, job: Job) -> Iterator[Copy]:
    """Sets up ferry as a tool to compare with those in peers.TOOLS. With clear, the files travel unencrypted.

    Each copy is the first `ferry get` of a laptop that has just joined, so it has no daemon and nothing cached.
    """
    def copy(to: Path) -> None:
        got = json.loads(laptops.pop().ferry("get", DATASET, to, "--json"))
        if got["fetched_bytes"] < got["bytes"]:
            raise RuntimeError("some of the copy did not cross the network")

    origin = Site("origin", job.server, job.work).found()
    with origin.serving():
        laptops = [Site(f"laptop{n}", job.client, job.work).join(origin, "guest") for n in range(runs)]
        if clear:
            for laptop in laptops:
                origin.ferry("link", "set", laptop.name, "--clear")
                laptop.ferry("link", "set", origin.name, "--clear")
        origin.ferry("publish", job.source, "--as", DATASET)
        yield copy
