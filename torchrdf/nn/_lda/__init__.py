"""The LDA head: the layer in `head.py`, and one file for each estimator that it uses."""
