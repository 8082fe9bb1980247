"""Have a release store every kind of object that it knows: ``python -m tests.stored.write``.

Run it with that release installed. Kinds that its earlier files hold are left as they are.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import deeptime_revip as revip
from tests.stored.kinds import KINDS

FOLDER = Path(__file__).parent


def read(file):
    """The pickle of each kind in one file."""
    return pickle.loads(gzip.decompress(file.read_bytes()))


def main():
    warnings.simplefilter("ignore")
    earlier = list(FOLDER.glob(f"{revip.__version__}*.pickle.gz"))
    present = {name for file in earlier for name in read(file)}
    objects = {}
    for name, (make, _) in KINDS.items():
        if name in present:
            continue
        try:
            objects[name] = make()
            pickle.loads(pickle.dumps(objects[name]))
        except Exception as error:
            objects.pop(name, None)
            print(f"This release cannot store {name!r}: {error!r}")

    stem = f"{revip.__version__}-{len(earlier) + 1}" if earlier else revip.__version__
    pickles = {name: pickle.dumps(value, protocol=4) for name, value in objects.items()}
    (FOLDER / f"{stem}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(pickles, protocol=4)))
    for name, value in objects.items():
        if hasattr(value, "save"):
            value.save(FOLDER / f"{stem}.pyemma", name)


if __name__ == "__main__":
    main()
