#!/usr/bin/env python3
"""An archive for ferry that keeps its files on any remote that rclone supports, such as an object store.

    [archive]
    archive = ["/path/to/rclone.py", "s3:bucket/ferry", "archive"]
    recall = ["/path/to/rclone.py", "s3:bucket/ferry", "recall"]
    status = ["/path/to/rclone.py", "s3:bucket/ferry", "status"]
    remove = ["/path/to/rclone.py", "s3:bucket/ferry", "remove"]

First run `rclone touch s3:bucket/ferry/.ferry-archive`. Without that marker, a wrong remote would look
like an archive that has lost all its files. Each batch of files takes one run of rclone.
"""

import json
import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import TypedDict

MARKER = ".ferry-archive"


class File(TypedDict):
    """One line of the input: the fields of ferry's request that this program uses."""

    key: str
    adler32: str
    location: str


def rclone(names: list[str], *arguments: str) -> bytes:
    """Run rclone on only the named files, and return its output."""
    listed = "".join(name + "\n" for name in names).encode()
    command = ["rclone", "--files-from-raw=-", *arguments]
    return subprocess.run(command, input=listed, stdout=subprocess.PIPE, check=True).stdout


def keys(files: list[File]) -> list[str]:
    return [file["key"] for file in files]


def intact(file: File) -> bool:
    """Report whether a local file has the checksum that was published."""
    checksum = zlib.adler32(b"")
    with open(file["location"], "rb") as source:
        while block := source.read(1 << 20):
            checksum = zlib.adler32(block, checksum)
    return checksum == int(file["adler32"], 16)


def archive(remote: str, files: list[File]) -> None:
    """Upload the intact files, through a folder of symbolic links that gives each file its key as its name."""
    good = [file for file in files if intact(file)]
    with tempfile.TemporaryDirectory() as links:
        for file in good:
            link = Path(links, file["key"])
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file["location"])
        rclone(keys(good), "copy", "--copy-links", "--no-traverse", "--ignore-times", links, remote)
    if len(good) < len(files):
        sys.exit("some files are not as they were published")


def recall(remote: str, files: list[File]) -> None:
    """Download files to a temporary folder. Move every file that arrives into place, even if rclone fails."""
    with tempfile.TemporaryDirectory(dir=Path(files[0]["location"]).parent) as fetched:
        try:
            rclone(keys(files), "copy", "--no-traverse", remote, fetched)
        finally:
            for file in files:
                if Path(fetched, file["key"]).exists():
                    os.replace(Path(fetched, file["key"]), file["location"])


def status(remote: str, files: list[File]) -> None:
    """Report whether files are archived.

    rclone gives no Adler-32, so no checksum is printed, and ferry verifies files by reading them back.
    Never print the checksum from the request: ferry would take it for proof that the copy is good.
    """
    listing = rclone([MARKER, *keys(files)], "lsjson", "--recursive", "--files-only", "--no-modtime", remote)
    sizes = {entry["Path"]: entry["Size"] for entry in json.loads(listing)}
    if MARKER not in sizes:
        sys.exit(f"{remote} has no {MARKER}; is it the right remote?")
    for key in keys(files):
        if key in sizes:
            print(json.dumps({"key": key, "state": "archived", "size": sizes[key]}))
        else:
            print(json.dumps({"key": key, "state": "missing"}))


def remove(remote: str, files: list[File]) -> None:
    rclone(keys(files), "delete", remote)


def main() -> None:
    verbs = {verb.__name__: verb for verb in (archive, recall, status, remove)}
    if len(sys.argv) != 3 or sys.argv[2] not in verbs:
        sys.exit(f"usage: {sys.argv[0]} REMOTE {'|'.join(verbs)}")
    try:
        verbs[sys.argv[2]](sys.argv[1], [json.loads(line) for line in sys.stdin.buffer])
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
