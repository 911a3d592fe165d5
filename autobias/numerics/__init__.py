"""Model-free tools that run alike on NumPy arrays and inside a JAX trace."""
