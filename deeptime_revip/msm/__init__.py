"""Checked data and settings in, a result out. No fit sees an estimator."""
