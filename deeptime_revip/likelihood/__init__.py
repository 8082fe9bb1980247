"""The likelihoods, their starts and constraints as programs for the solver, and the posterior sampler."""
