"""Input beyond the size limits, shared by the tests and the benchmarks. It caps the memory of the calling process."""

import os
import resource
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import sparse

import deeptime_revip as revip


def refusals_under_cap(spare=500_000_000):
    """Each input's name, the seconds until it was refused, and the error. Needs Linux, and a process of its own."""
    stray, ring = np.array([0, 1, 0, 2_000_000_000, 1]), np.arange(100_000)
    jumps = np.random.default_rng(0).permutation(ring)
    ring_counts = sparse.csr_array((np.ones(2 * ring.size), (np.tile(ring, 2), np.append(np.roll(ring, 1), jumps))))

    def msm(solver="auto", **keywords):
        return revip.MaximumLikelihoodMSM(lagtime=1, solver=revip.SolverOptions(solver), **keywords)

    cases = {
        "MSM, a label of 2e9": (msm(), stray),
        "sparse MSM, a label of 2e9": (msm(sparse=True), stray),
        "dense MSM, a label of 4e7": (msm(), stray // 50 + stray % 2),
        "dTRAM, a label of 2e9": (revip.DTRAM(), ([stray], np.zeros((1, 2)))),
        "TRAM, a label of 2e9": (revip.TRAM(), ([stray], [np.zeros((stray.size, 1))])),
        "schur-direct on 1e5 states": (msm("schur-direct", sparse=True), ring_counts),
        "direct on a random graph of 1e5 states": (msm("direct", sparse=True), ring_counts),
    }
    msm("minres").fit(np.ones((200, 200)))  # BLAS reserves its buffers
    held = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (held + spare, resource.getrlimit(resource.RLIMIT_AS)[1]))
    results = []
    for name, (estimator, data) in cases.items():
        began, refusal = perf_counter(), None
        try:
            estimator.fit(data)
        except (ValueError, MemoryError) as error:
            refusal = error
        results.append((name, perf_counter() - began, refusal))
    return results
