#!/usr/bin/env python3
"""An archive for ferry at any remote that rclone knows, such as an object store.

    [archive]
    archive = ["/path/to/rclone.py", "s3:bucket/ferry", "archive"]
    recall = ["/path/to/rclone.py", "s3:bucket/ferry", "recall"]
    status = ["/path/to/rclone.py", "s3:bucket/ferry", "status"]
    remove = ["/path/to/rclone.py", "s3:bucket/ferry", "remove"]

First run `rclone touch s3:bucket/ferry/.ferry-archive`, which tells a wrong remote from one that has lost
everything. Each batch is one run of rclone, on a folder of links.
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
    key: str
    adler32: str
    location: str


def rclone(names: list[str], *arguments: str) -> bytes:
    listed = "".join(name + "\n" for name in names).encode()
    return subprocess.run(["rclone", "--files-from-raw=-", *arguments], input=listed, stdout=subprocess.PIPE, check=True).stdout


def keys(files: list[File]) -> list[str]:
    return [file["key"] for file in files]


def intact(file: File) -> bool:
    checksum = 1
    with open(file["location"], "rb") as source:
        while block := source.read(1 << 20):
            checksum = zlib.adler32(block, checksum)
    return checksum == int(file["adler32"], 16)


def archive(remote: str, files: list[File]) -> None:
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
    with tempfile.TemporaryDirectory(dir=Path(files[0]["location"]).parent) as fetched:
        try:
            rclone(keys(files), "copy", "--no-traverse", remote, fetched)
        finally:
            for file in files:
                if Path(fetched, file["key"]).exists():
                    os.replace(Path(fetched, file["key"]), file["location"])


def status(remote: str, files: list[File]) -> None:
    """rclone gives no Adler-32, so none is printed, and ferry reads files back. Never echo the request's."""
    listing = rclone([MARKER, *keys(files)], "lsjson", "--recursive", "--files-only", "--no-modtime", remote)
    sizes = {entry["Path"]: entry["Size"] for entry in json.loads(listing)}
    if MARKER not in sizes:
        sys.exit(f"{remote} has no {MARKER}; is it the right remote?")
    for key in keys(files):
        print(json.dumps({"key": key, "state": "archived", "size": sizes[key]} if key in sizes else {"key": key, "state": "missing"}))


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
