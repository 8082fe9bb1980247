"""
Bayesian error bars, against the exact posterior
================================================

Two halves of a chain exchange only five counts each way. How uncertain is the ratio of their populations? On a chain
the posterior is known: each row of the transition matrix is Dirichlet.
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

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
