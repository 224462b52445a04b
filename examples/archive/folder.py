#!/usr/bin/env python3
"""An archive for ferry that keeps its files in a folder, such as a mount of another file system.

    [archive]
    archive = ["/path/to/folder.py", "/mnt/archive", "archive"]
    recall = ["/path/to/folder.py", "/mnt/archive", "recall"]
    status = ["/path/to/folder.py", "/mnt/archive", "status"]
    remove = ["/path/to/folder.py", "/mnt/archive", "remove"]

First create an empty file called .ferry-archive in the folder. Without that marker, a disk that is not
mounted would look like an archive that has lost all its files.
"""

import json
import os
import shutil
import sys
import zlib
from pathlib import Path
from typing import TypedDict


class File(TypedDict):
    """One line of the input: the fields of ferry's request that this program uses."""

    key: str
    adler32: str
    location: str


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def archive(top: Path, file: File) -> None:
    """Copy a file in. It gets its final name only when it is verified and synced, since status trusts that name."""
    target = top / file["key"]
    target.parent.mkdir(parents=True, exist_ok=True)

    partial = target.with_suffix(".partial")
    checksum = zlib.adler32(b"")
    with open(file["location"], "rb") as source, open(partial, "wb") as copy:
        while block := source.read(1 << 20):
            checksum = zlib.adler32(block, checksum)
            copy.write(block)
    if checksum != int(file["adler32"], 16):
        partial.unlink()
        raise OSError(f"{file['location']!r} is not as it was published")

    sync(partial)
    partial.replace(target)
    for folder in (target.parent, target.parent.parent, top):
        sync(folder)


def recall(top: Path, file: File) -> None:
    shutil.copyfile(top / file["key"], file["location"])


def status(top: Path, file: File) -> None:
    """Report whether a file is archived.

    A folder keeps no checksums, so no checksum is printed, and ferry verifies files by reading them back.
    Never print the checksum from the request: ferry would take it for proof that the copy is good.
    """
    try:
        size = (top / file["key"]).stat().st_size
        print(json.dumps({"key": file["key"], "state": "archived", "size": size}))
    except FileNotFoundError:
        print(json.dumps({"key": file["key"], "state": "missing"}))


def remove(top: Path, file: File) -> None:
    (top / file["key"]).unlink(missing_ok=True)


def main() -> int:
    verbs = {verb.__name__: verb for verb in (archive, recall, status, remove)}
    if len(sys.argv) != 3 or sys.argv[2] not in verbs:
        sys.exit(f"usage: {sys.argv[0]} FOLDER {'|'.join(verbs)}")
    top = Path(sys.argv[1])
    if not (top / ".ferry-archive").exists():
        sys.exit(f"{top} has no .ferry-archive; is it mounted?")

    failed = False
    for line in sys.stdin.buffer:
        try:
            verbs[sys.argv[2]](top, json.loads(line))
        except OSError as error:  # Go on, since the other files of the batch may succeed.
            print(error, file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
