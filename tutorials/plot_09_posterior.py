"""
Bayesian error bars, against the truth
======================================

A walker crosses a barrier of 4 kT between two halves of equal population. Do the error bars of their ratio hold the
true value?
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from deeptime.markov.msm import BayesianMSM, MarkovStateModel

import deeptime_revip as revip

energies = 4 * (np.linspace(-1.4, 1.4, 30) ** 2 - 1) ** 2
steps = 0.5 * (np.eye(30, k=1) + np.eye(30, k=-1)) * np.minimum(np.exp(energies[:, None] - energies), 1)
walker = MarkovStateModel(steps + np.diag(1 - steps.sum(axis=1)))
simulations = [walker.simulate(100_000, seed=seed) for seed in range(1, 21)]


def interval(estimator):
    populations = estimator.fetch_model().gather_stats("stationary_distribution", store_samples=True).samples
    left = np.array(populations)[:, :15].sum(axis=1)
    return np.quantile(np.log(left / (1 - left)), [0.025, 0.975])


# %%
# deeptime's posterior takes its counts for independent. At a lag of 100 frames, the sliding windows count each
# crossing many times. The estimator warns of that, and its report has the factor.

with warnings.catch_warnings():
    warnings.simplefilter("ignore", revip.SamplingWarning)
    posteriors = [revip.BayesianMSM(lagtime=100, seed=0).fit(dtraj) for dtraj in simulations]
print(posteriors[0].report)

# %%
# ``sampling="blocks"`` gives random weights to whole stretches of trajectory instead. Its intervals hold the truth
# about as often as they claim.

blocks = [revip.BayesianMSM(lagtime=100, seed=0, sampling="blocks").fit(dtraj) for dtraj in simulations]

_, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
ax.axhline(0.0, color="black", linewidth=1, label="truth")
for shift, color, label, estimators in [(-0.12, "C1", "counts", posteriors), (0.12, "C0", "blocks", blocks)]:
    low, high = np.transpose([interval(estimator) for estimator in estimators])
    ax.vlines(np.arange(1, 21) + shift, low, high, color=color, linewidth=4, label=f'sampling="{label}"')
ax.set(xticks=[1, 5, 10, 15, 20], xlabel="simulation", ylabel="log ratio of the halves, 95 % interval")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))

# %%
# With counts alone
# -----------------
#
# Without trajectories, the posterior is the only choice, and it must be sampled well. Here two halves of a chain
# exchange only five counts each way. On a chain the posterior is known: each row of the transition matrix is Dirichlet.

counts = 500.0 * np.eye(20) + 400.0 * (np.eye(20, k=1) + np.eye(20, k=-1))
counts[9, 10] = counts[10, 9] = 5.0

rows = np.random.default_rng(0).gamma(counts, size=(10_000, 20, 20))
rows /= rows.sum(axis=2, keepdims=True)
weights = np.cumprod(np.insert(rows.diagonal(1, 1, 2) / rows.diagonal(-1, 1, 2), 0, 1.0, axis=1), axis=1)
exact = np.log(weights[:, :10].sum(axis=1) / weights[:, 10:].sum(axis=1))

# %%
# Each sampler gets the same counts, 20 times, and draws its usual 100 samples.


def sampled_ratios(estimator):
    populations = np.array([sample.stationary_distribution for sample in estimator.fit_fetch(counts).samples])
    return np.log(populations[:, :10].sum(axis=1) / populations[:, 10:].sum(axis=1))


runs = {
    "revip": np.array([sampled_ratios(revip.BayesianMSM(seed=seed)) for seed in range(20)]),
    "deeptime": np.array([sampled_ratios(BayesianMSM()) for _ in range(20)]),
}
exact_interval = np.quantile(exact, [0.025, 0.975])
print(f"exact: the 95 % interval is {np.ptp(exact_interval):.2f} wide")

_, (trace, spread) = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
spread.axhspan(*exact_interval, color="0.88", label="exact")
for shift, color, (name, ratios) in zip((-0.15, 0.15), ("C0", "C1"), runs.items(), strict=True):
    low, high = np.quantile(ratios, [0.025, 0.975], axis=1)
    print(f"{name}: from {(high - low).min():.2f} to {(high - low).max():.2f}")
    trace.plot(ratios[0], color=color, linewidth=0.8)
    spread.vlines(np.arange(1, 21) + shift, low, high, color=color, linewidth=2.5, label=name)
trace.set(title="The first run", xlabel="sample", ylabel="log ratio of the halves' populations")
spread.set(title="The 95 % interval of each run", xlabel="run", xticks=[1, 5, 10, 15, 20])
spread.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %%
# deeptime's sampler changes one entry at a time, so population moves between the halves very slowly. Its samples
# drift, and how far they get is a matter of chance. With many more samples a run can even look too wide, or lie off
# centre. Ours are nearly independent, so every run finds about the exact interval.
