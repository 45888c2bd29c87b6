"""ABC SMC (Toni et al. 2009), which is sequential importance sampling.

`sampler` plans a generation, and `generation` is the algorithm for one proposal. `stage` divides
the proposals among the workers, `batches` packs their results, and `accumulator` makes the
population of them. `budget` varies the plan and the accumulator, to spend a fixed number of
simulations. `lookahead` lets a generation start before the last has ended.
"""
