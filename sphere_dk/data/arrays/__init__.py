"""Readers of labelled arrays: single maps and series of them."""
