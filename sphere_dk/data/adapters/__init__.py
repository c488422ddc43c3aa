"""Formats that another library reads, each as a Dataset or a DataFrame, and written back as they came."""
