"""Partial and conditional likelihoods: Cox's model and the conditional logit."""
