"""Builds the pagecommons kernels, boots guests on them and measures the guests."""
