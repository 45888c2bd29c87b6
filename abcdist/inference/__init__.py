"""The mathematics: populations, kernels, schedules, weights and MCMC."""
