"""
Bayesian error bars, against the truth
======================================

A walker crosses a barrier of 4 kT between two halves of equal population. Do the error bars of their ratio hold the
true value?
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from deeptime.markov.msm import MarkovStateModel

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
# ``compare`` runs both samplers on the same counts.

result = revip.compare(revip.BayesianMSM(500, seed=0), counts)
print(result)

# %%
# deeptime's sampler changes one entry at a time, so weight moves between the halves very slowly. Its samples stay near
# their start, and their spread is too small.

_, (trace, spread) = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
bins = np.linspace(-2.5, 2.5, 30)
spread.hist(exact, bins, density=True, orientation="horizontal", color="0.8", label=f"exact: {exact.std():.2f}")
for run in (result.revip, result.deeptime):
    ratios = np.log(run.populations / (1 - run.populations))
    trace.plot(ratios, linewidth=0.8)
    label = f"{run.name}: {ratios.std():.2f}"
    spread.hist(ratios, bins, density=True, orientation="horizontal", histtype="step", label=label)
trace.set(xlabel="sample", ylabel="log ratio of the halves' populations")
spread.set_xlabel("density")
spread.legend(title="standard deviation")
plt.show()
