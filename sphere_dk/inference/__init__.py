"""Choosing smoothness and measuring uncertainty: plain functions on tensors."""
