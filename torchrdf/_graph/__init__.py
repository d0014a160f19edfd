"""Solves as one `torch.library` operator, for `torch.compile`, `vmap`, export and meta tensors."""
