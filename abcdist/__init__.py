"""ABC SMC for simulation models."""
