"""Is this point a zero, and is this derivative right? Decided from the answer, by no solver."""
