"""Learning from rows that arrive in batches.

`state` is online EM as a pure function. `streaming` builds the estimators' `partial_fit` on it.
"""
