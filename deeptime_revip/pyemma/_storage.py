"""Saving results under names in one file, and loading them. ``_file_format.py`` says what the file holds."""

import glob
import os
import pickle
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._public import public_in
from ._file_format import decoded, encoded
from ._locking import locked
from ._stored_arrays import pickled


def _read_whole(file_name: str | os.PathLike[str]) -> dict[str, bytes]:
    models, fault = decoded(Path(file_name).read_bytes())
    if fault is not None:
        raise ValueError(f"{file_name} {fault}")
    return models


def _replace(path: Path, models: dict[str, bytes]) -> None:
    """In one step, so that a reader finds the old file or the new one. The caller holds the lock."""
    any_uuid = "?" * 32  # as many characters as a UUID has hexadecimal digits
    partial_files = f".{glob.escape(path.name)}.{any_uuid}.partial"
    for abandoned in path.parent.glob(partial_files):  # by a writer that was killed
        with suppress(OSError):
            abandoned.unlink()
    # Its name is unique, so that even without locks no two writers mix their bytes.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(encoded(models))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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

        Several processes and threads may save into one file at the same time. Biases in HDF5, Zarr or Dask arrays are
        copied into it, unless they exceed 1 GiB: then it holds only where they are.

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
        payload = pickled(self)
        with locked(path):
            models = _read_whole(path) if path.exists() and path.stat().st_size else {}
            if model_name in models and not overwrite:
                raise RuntimeError(
                    f"{file_name} already holds a model named {model_name!r}. Pass overwrite=True, or another "
                    "model_name."
                )
            models[model_name] = payload
            _replace(path, models)

    @staticmethod
    def load(file_name: str | os.PathLike[str], model_name: str = "default") -> Any:
        """The same as :func:`~deeptime_revip.pyemma.load`.

        Parameters
        ----------
        file_name : str or path
        model_name : str, default="default"

        Returns
        -------
        object
            Of the class that was saved, whichever class this was called on.
        """
        return load(file_name, model_name)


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

    Raises
    ------
    ValueError
        If that model is damaged. The message names the models of the file that are still whole.
    """
    models, fault = decoded(Path(filename).read_bytes())
    if model_name in models:
        return pickle.loads(models[model_name])
    if fault is not None:
        raise ValueError(f"{filename} {fault}")
    raise ValueError(f"{filename} holds no model named {model_name!r}, only {list(models)}.")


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
    return {name: {"bytes": len(payload)} for name, payload in _read_whole(filename).items()}
