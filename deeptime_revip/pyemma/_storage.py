"""Files of named models: a line with the format's version, and then a pickled dict from each name to its pickle."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

from .._public import public_in

_HEADER = b"deeptime_revip models, format "
_VERSION = 1
_HDF5 = b"\x89HDF\r\n\x1a\n"


def _read(file_name: str | os.PathLike[str]) -> dict[str, bytes]:
    with open(file_name, "rb") as file:
        start = file.read(len(_HEADER))
        if start.startswith(_HDF5):
            raise ValueError(
                f"{file_name} is an HDF5 file, as the real PyEMMA's save writes. Only PyEMMA can load it. Pass its "
                "transition matrix to markov_model, or estimate again from the trajectories."
            )
        if start != _HEADER:
            raise ValueError(f"{file_name} is not a file of models from deeptime_revip.pyemma.")
        version = file.readline().strip()
        if version != b"%d" % _VERSION:
            raise ValueError(
                f"{file_name} has the format {version.decode(errors='replace')}, which needs a newer deeptime_revip."
            )
        try:
            models: dict[str, bytes] = pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{file_name} is damaged or cut short: {error}") from error
    return models


class Saveable:
    """What can be put into a file of models."""

    def save(
        self,
        file_name: str | os.PathLike[str],
        model_name: str = "default",
        overwrite: bool = False,
        save_streaming_chain: bool = False,
    ) -> None:
        """Add this object to a file of models. The file is replaced in one step, so a failure leaves it as it was.

        Parameters
        ----------
        file_name : str or path
            It is created if it does not exist.
        model_name : str, default="default"
            The name under which :func:`~deeptime_revip.pyemma.load` finds it.
        overwrite : bool, default=False
            Whether a model of that name is replaced. If not, it raises ``RuntimeError``.
        save_streaming_chain : bool, default=False
            It has no effect, since the layer has no streams.
        """
        path = Path(file_name).resolve()
        models = _read(path) if path.exists() and path.stat().st_size else {}
        if model_name in models and not overwrite:
            raise RuntimeError(
                f"{file_name} already holds a model named {model_name!r}. Pass overwrite=True, or another model_name."
            )
        models[model_name] = pickle.dumps(self, protocol=4)
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
        try:
            with partial.open("wb") as file:
                file.write(_HEADER + b"%d\n" % _VERSION)
                pickle.dump(models, file, protocol=4)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@public_in("deeptime_revip.pyemma")
def load(filename: str | os.PathLike[str], model_name: str = "default") -> Any:
    """Read a model that ``save`` wrote. Like any pickle, the file can run code, so load only what you trust.

    Parameters
    ----------
    filename : str or path
        A file of this layer. The real PyEMMA's files cannot be read.
    model_name : str, default="default"
        The name under which it was saved.

    Returns
    -------
    object
        Of the class that was saved.
    """
    models = _read(filename)
    if model_name not in models:
        raise ValueError(f"{filename} holds no model named {model_name!r}, only {sorted(models)}.")
    return pickle.loads(models[model_name])


@public_in("deeptime_revip.pyemma")
def list_models(filename: str | os.PathLike[str]) -> dict[str, dict[str, int]]:
    """What a file of models holds.

    Parameters
    ----------
    filename : str or path
        It must be trusted, as for :func:`load`.

    Returns
    -------
    dict
        From each name to ``{"bytes": its size}``.
    """
    return {name: {"bytes": len(payload)} for name, payload in _read(filename).items()}
