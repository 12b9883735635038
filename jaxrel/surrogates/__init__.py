"""Models of a function from its values: fit and predict. They need JAX in float64."""
