"""The only folder that reads jaxprs or steers XLA: programs, kernels and their caches."""
