"""One Gaussian process, on tensors. It knows nothing of dates, files, families or Lightning."""
