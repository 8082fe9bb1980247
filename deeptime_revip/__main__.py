"""The command line."""

import os
import runpy
import sys

from . import DTRAM, TRAM, MaximumLikelihoodMSM, compare, datasets, register

USAGE = """usage: python -m deeptime_revip [script.py | -m module] [arguments ...]

Runs a script or a module with the interior-point solver registered in deeptime.
With no arguments, fits the built-in systems with both solvers and prints the comparison."""

_BUDGET = 4.0  # seconds for deeptime on each system


def demonstrate() -> None:
    print(f"Errors are distances from the optimum. deeptime gets about {_BUDGET:g} s for each system.", flush=True)
    chain, wells = datasets.birth_death(100), datasets.three_well(30, n_frames=1_000_000)
    umbrella = datasets.double_well_umbrella(50, n_frames=2000)
    fixed = MaximumLikelihoodMSM(stationary_distribution_constraint=wells.stationary_distribution[wells.states])
    for name, estimator, data in (
        ("Birth-death chain", MaximumLikelihoodMSM(), chain.counts),
        ("Three wells", MaximumLikelihoodMSM(lagtime=wells.lagtime), wells.dtrajs),
        ("Three wells", fixed, wells.counts),
        ("Double well under umbrellas", DTRAM(), (umbrella.dtrajs, umbrella.bias_energies)),
        ("Double well under umbrellas", TRAM(), (umbrella.dtrajs, umbrella.bias_matrices)),
    ):
        print(f"\n{name}. {compare(estimator, data, _BUDGET)}", flush=True)


def main(arguments: list[str]) -> int:
    if not arguments:
        demonstrate()
    elif arguments[0] in ("-h", "--help"):
        print(USAGE)
    elif arguments[0] == "-m" and len(arguments) > 1:
        register()
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    elif arguments[0].startswith("-") or not os.path.exists(arguments[0]):
        problem = "not understood" if arguments[0].startswith("-") else "no such file"
        print(f"{arguments[0]}: {problem}\n{USAGE}", file=sys.stderr)
        return 2
    else:
        register()
        sys.argv = arguments
        if not getattr(sys.flags, "safe_path", False):
            sys.path[0] = os.path.dirname(os.path.realpath(arguments[0]))  # as Python does for a script
        runpy.run_path(arguments[0], run_name="__main__")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
