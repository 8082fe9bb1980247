#!/usr/bin/env bash
# Builds the environments of the peers under benchmarks/environments. PyEMMA and msmtools need Python 3.10 and a C++ compiler.
# Usage: benchmarks/peers/install.sh [python3.10]
set -euo pipefail
python=${1:-python3.10}
root=$(dirname "$0")/../environments

python -m venv "$root/mbar"
"$root/mbar/bin/pip" install pymbar jax FastMBAR torch==2.13.0

"$python" -m venv "$root/pyemma"
"$root/pyemma/bin/pip" install numpy==1.23.5 scipy==1.10.1 mdtraj==1.10.0 Cython==0.29.37 pybind11==2.10.4 \
    deeptime==0.4.5 'setuptools<70' wheel
"$root/pyemma/bin/pip" install --no-build-isolation pyemma==2.5.12 numpy==1.23.5

"$python" -m venv "$root/msmtools"
"$root/msmtools/bin/pip" install numpy==1.22.4 scipy==1.7.3 cython==0.29.37 setuptools==59.8.0 wheel decorator
"$root/msmtools/bin/pip" install --no-build-isolation --no-deps msmtools==1.2.6
