"""A log-likelihood of the whole data set at once, for dependent data."""
