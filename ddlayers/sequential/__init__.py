"""The paper's receiver: least squares, the basis expansion model and Algorithm 1."""
