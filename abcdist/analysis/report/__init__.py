"""The report: one HTML file with the answer, the reasons to doubt it, and how it was made."""
