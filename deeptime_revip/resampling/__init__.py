"""An estimator's data and settings, held so that they can be resampled or given to deeptime's sweeps."""
