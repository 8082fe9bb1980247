"""One writer at a time for a file, among processes and threads.

The lock is the operating system's, which ends with its process, so a killed writer cannot leave it stuck. The
``filelock`` package does the same, but leaves a lock file in the user's folder for good.
"""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._messages import warn

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

#: What a file system answers that has no locks, as Lustre does unless it is mounted with them.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
#: In seconds, between two tries where we cannot simply wait.
_PAUSE = 0.05
#: So many tries are made to open another user's lock file.
_TRIES = 20
_FOR_EVERYONE = 0o666


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The file itself gets replaced, so the lock is on an empty one beside it."""
    lock_path = path.with_name(f".{path.name}.lock")
    descriptor = _acquire(lock_path)
    try:
        yield
    finally:
        _release(descriptor, lock_path)


def _acquire(lock_path: Path) -> int:
    while True:
        descriptor = _open(lock_path)
        try:
            _wait_for_lock(descriptor, lock_path)
            # The writer before us removes its lock file, and a lock on that one keeps nobody out.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(lock_path)):
                    return descriptor
        except BaseException as error:
            # Over NFS, that removal shows as a stale handle.
            if not (isinstance(error, OSError) and error.errno == errno.ESTALE):
                os.close(descriptor)
                raise
        os.close(descriptor)


def _open(lock_path: Path) -> int:
    """So that the other users of a shared folder can open it too, whatever our umask."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    for _ in range(_TRIES):
        with suppress(PermissionError):  # its maker may not have opened it up yet
            descriptor = os.open(lock_path, flags, _FOR_EVERYONE)
            break
        time.sleep(_PAUSE)
    else:
        descriptor = os.open(lock_path, flags, _FOR_EVERYONE)
    if sys.platform != "win32":
        with suppress(OSError):  # only its maker can
            os.fchmod(descriptor, _FOR_EVERYONE)
    return descriptor


def _wait_for_lock(descriptor: int, lock_path: Path) -> None:
    if sys.platform == "win32":
        while True:
            with suppress(PermissionError):
                return msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            time.sleep(_PAUSE)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        message = (
            f"The file system of {lock_path.parent} has no locks. If several processes save into one file at the same "
            "time, models get lost. Give each process a file of its own."
        )
        warn(UserWarning(message))


def _release(descriptor: int, lock_path: Path) -> None:
    if sys.platform == "win32":
        # Windows removes no file that is open, so this fails just if another writer is waiting.
        os.close(descriptor)
        with suppress(OSError):
            lock_path.unlink()
        return
    with suppress(OSError):
        lock_path.unlink()
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not do if a forked child has the descriptor too
    os.close(descriptor)
