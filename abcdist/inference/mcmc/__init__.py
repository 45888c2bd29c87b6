"""ABC MCMC: many short chains, started from a small SMC population at the tolerance.

`planning` says when to start them, `walk` proposes, `stepping` is a worker's job, `chains` holds
their state from one round to the next, and `diagnostics` says what their draws are worth.
"""
