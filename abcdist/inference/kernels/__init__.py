"""Perturbation kernels: densities that are fitted to earlier particles, and propose new ones.

Any kernel gives the right posterior, as long as `log_density` is exactly the law of `draw`.
A good one only makes it cheaper.
"""
