"""The likelihoods, their starting points and their constraints, as programs for the solver. No deeptime here."""
