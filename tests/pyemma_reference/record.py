"""Record PyEMMA 2.5.12's converged numbers in ``recorded.json``, so that the tests need no PyEMMA.

Run it with the Python of an environment that has PyEMMA (``benchmarks/peers/install.sh`` makes one).
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def import_pyemma(folder):
    """Unless its settings say otherwise, importing PyEMMA asks its home page for the newest version."""
    Path(folder, "pyemma.cfg").write_text("[pyemma]\ncheck_version = False\nshow_progress_bars = False\n")
    os.environ["PYEMMA_CFG_DIR"] = folder
    import pyemma

    return pyemma


def reaches_our_solver(pyemma):
    """Whether PyEMMA's own free and fixed fits come to the backend once it is registered."""
    sys.path.insert(0, str(HERE.parent.parent))
    from deeptime_revip import backend

    calls, original = [], backend._fit
    backend._fit = lambda *arguments: calls.append(arguments) or original(*arguments)
    dtraj = np.random.RandomState(0).randint(3, size=200)
    with backend.registered():
        pyemma.msm.estimate_markov_model(dtraj, 1)
        pyemma.msm.estimate_markov_model(dtraj, 1, statdist=np.array([0.2, 0.3, 0.5]))
    return len(calls) == 2


def main():
    from cases import CASES

    with tempfile.TemporaryDirectory() as folder:
        pyemma = import_pyemma(folder)
        recorded = {"version": pyemma.__version__, "reaches_our_solver": reaches_our_solver(pyemma)}
        for name, (function, keywords) in CASES.items():
            keywords = {key: np.array(value) if key == "statdist" else value for key, value in keywords.items()}
            values = function(pyemma.msm, pyemma.thermo, **keywords)
            recorded[name] = {key: np.round(np.real(value), 10).tolist() for key, value in values.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in recorded.items())
    (HERE / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
