"""Priors whose parameters depend on each other.

Each entry of a model's ``priors`` is a *factor* of the joint density: the distribution of one or
more parameters, perhaps given others. Factors that share parameters, or are tied by a constraint,
form a *group*. Groups are independent, so each is drawn and normalised alone. `stated` reads what a
user or an archive gives, and builds the prior.
"""
