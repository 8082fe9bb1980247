"""Record PyEMMA 2.5.12's converged numbers in ``recorded.json``, so that the tests need no PyEMMA.

Run it with the Python of an environment that has PyEMMA (``benchmarks/peers/install.sh`` makes one).
"""

import json
import os
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def import_pyemma(folder):
    """Unless its settings say otherwise, importing PyEMMA asks its home page for the newest version."""
    Path(folder, "pyemma.cfg").write_text("[pyemma]\ncheck_version = False\nshow_progress_bars = False\n")
    os.environ["PYEMMA_CFG_DIR"] = folder
    # PyEMMA uses these, which later releases of NumPy lack.
    removed = {"NAN": np.nan, "NaN": np.nan, "in1d": np.isin, "float": float, "int": int, "alltrue": np.all}
    vars(np).update({name: value for name, value in removed.items() if name not in vars(np)})
    import pyemma

    return pyemma


def main():
    from cases import CASES

    with tempfile.TemporaryDirectory() as folder:
        pyemma = import_pyemma(folder)
        recorded = {"version": pyemma.__version__}
        for name, (function, keywords) in CASES.items():
            keywords = {key: np.array(value) if key == "statdist" else value for key, value in keywords.items()}
            values = function(pyemma.msm, pyemma.thermo, **keywords)
            recorded[name] = {key: np.round(np.real(value) * 1.0, 10).tolist() for key, value in values.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in recorded.items())
    (HERE / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
