"""Gram matrices, products and factorisations on lanes."""
