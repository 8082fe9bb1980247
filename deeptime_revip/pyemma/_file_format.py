"""The bytes of a file of models.

Format 2 is a row of records, one for each model. A record is the line that names the format, a line with the length
and the SHA-256 of its body, and that body: the pickled ``(name, number of models in the file, the model's pickle)``.
So every byte belongs to one model, and after any damage the next record is found by its first line.

Format 1 is the line that names it, and then a pickled dict from each name to its pickle. It has no checksum.
"""

import hashlib
import pickle
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = b"deeptime_revip models, format "
_FORMAT_1 = _HEADER + b"1\n"
_FORMAT_2 = _HEADER + b"2\n"
_RECORD_START = re.compile(re.escape(_FORMAT_2) + rb"([1-9]\d{0,18}) ([0-9a-f]{64})\n")
_ANY_FORMAT = re.compile(re.escape(_HEADER) + rb"(\d+)\n")
_HDF5 = b"\x89HDF\r\n\x1a\n"
#: Of pickle. Every supported Python reads it.
PROTOCOL = 4


class Contents(NamedTuple):
    models: dict[str, bytes]  #: the pickles that are whole
    fault: str | None  #: what is wrong with the file, as the rest of a sentence that begins with its name


def encoded(models: dict[str, bytes]) -> Iterator[bytes]:
    """The pieces of a file in format 2."""
    for name, payload in models.items():
        body = pickle.dumps((name, len(models), payload), PROTOCOL)
        yield _FORMAT_2 + b"%d %s\n" % (len(body), _checksum(body))
        yield body


def decoded(data: bytes) -> Contents:
    if data.startswith(_FORMAT_1):
        return _of_format_1(data)
    version = _ANY_FORMAT.match(data)
    contents = _of_format_2(data)
    if contents.models or data.startswith(_FORMAT_2) or _FORMAT_2.startswith(data):
        return contents
    if data.startswith(_HDF5):
        fault = (
            "is an HDF5 file, as the real PyEMMA's save writes. Only PyEMMA can load it. Pass its transition matrix "
            "to markov_model, or estimate again from the trajectories."
        )
    elif version:
        fault = f"has the format {version[1].decode()}, which needs a newer deeptime_revip, unless it is damaged."
    else:
        fault = "is not a file of models from deeptime_revip.pyemma, or its start is damaged."
    return Contents({}, fault)


def _checksum(body: bytes | memoryview) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _of_format_2(data: bytes) -> Contents:
    models = {}
    n_models = None
    n_sound_bytes = 0
    position = 0
    while start := _RECORD_START.search(data, position):
        length = int(start[1])
        body = memoryview(data)[start.end() : start.end() + length]
        position = start.end()
        if len(body) == length and _checksum(body) == start[2]:
            name, n_models, payload = pickle.loads(body)
            models[name] = payload
            position += length
            n_sound_bytes += position - start.start()
    if len(models) == n_models and n_sound_bytes == len(data):
        return Contents(models, None)
    if not models:
        return Contents(models, "is damaged or cut short, and none of its models is whole.")
    return Contents(models, f"is damaged or cut short. Of its {n_models} model(s), load can still read {list(models)}.")


def _of_format_1(data: bytes) -> Contents:
    try:
        models = dict(pickle.loads(memoryview(data)[len(_FORMAT_1) :]))
    except Exception as error:  # a damaged pickle can raise anything
        return Contents({}, f"is damaged or cut short: {error}")
    return Contents(models, None)
