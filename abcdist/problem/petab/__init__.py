"""PEtab problems (Schmiester et al. 2021), of versions 1 and 2.

The ``petab`` library reads and validates the files (`reading`). Each version's tables come to one
form (`version1`, `version2`, `tables`), which is then restated in this package's own terms: priors,
conditions, events and ``observe`` on an SBML model (`statement`). An archive holds that statement
beside the files, so neither workers nor a resumed run need the library.
"""
