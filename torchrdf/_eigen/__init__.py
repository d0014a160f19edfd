"""The lowest eigenpairs of an operator: one file for each method, and one for the choice."""
