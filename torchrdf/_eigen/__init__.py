"""Eigenproblems and the SVD: from the user's matrix to a checked basis with its derivatives."""
