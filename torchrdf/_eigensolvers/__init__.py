"""Methods for the lowest eigenpairs of a symmetric operator, and the choice among them."""
