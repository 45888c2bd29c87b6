"""What a run found: summaries, sensitivity, convergence, plots and the report."""
