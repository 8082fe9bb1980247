"""One result of every kind, made by the same calls from the real PyEMMA and from the layer."""

import numpy as np

from . import cases


def results(msm, thermo):
    rng = np.random.RandomState(0)
    centres = [-1.0, 0.0, 1.0]
    paths = [centre + 0.6 * rng.normal(size=600) for centre in centres]
    bins = [np.digitize(path, [-1.0, 0.0, 1.0]) for path in paths]
    unbiased = {"md_trajs": [rng.uniform(-2, 2, 600)]}
    unbiased["md_dtrajs"] = [np.digitize(unbiased["md_trajs"][0], [-1.0, 0.0, 1.0])]
    dtrajs = [cases.states(cases.walk(rng, 0.0, 2000)) for _ in range(2)]
    quietly = {"n_jobs": 1, "show_progress": False}

    model = msm.estimate_markov_model(dtrajs, 2, dt_traj="3 ps")
    given = msm.markov_model(model.P)
    bayesian = msm.bayesian_markov_model(dtrajs, 2, nsamples=5, show_progress=False)
    for each in (given, bayesian):
        each.pcca(2)
    found = {
        "given MSM": given,
        "estimated MSM": model,
        "MSM with cores": msm.estimate_markov_model(dtrajs, 2, core_set=list(model.active_set[::2])),
        "Bayesian MSM": bayesian,
        "sample": bayesian.samples[0],
        "PCCA": model.pcca(2),
        "flux": msm.tpt(model, [0], [model.nstates - 1]),
        "timescales": msm.its(dtrajs, [1, 2], nits=2, **quietly),
        "Bayesian timescales": msm.its(dtrajs, [1, 2], nits=2, errors="bayes", nsamples=5, **quietly),
        "CK test": model.cktest(2, mlags=3, **quietly),
    }
    for name in ("wham", "mbar", "dtram", "tram"):
        result = thermo.estimate_umbrella_sampling(paths, bins, centres, [2.0] * 3, estimator=name, **unbiased)
        found[name] = result
        found[f"an ensemble of {name}"] = result.models[0]
    return found
