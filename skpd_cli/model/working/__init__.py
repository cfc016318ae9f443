"""The working model: the scale of the outcome, and the terms for the covariates, on which regions are sought."""
