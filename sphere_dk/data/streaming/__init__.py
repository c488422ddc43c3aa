"""Data larger than memory: files in parts, a sample of their rows, and batches of them all."""
