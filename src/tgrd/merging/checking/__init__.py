"""Measuring what a merge kept of each class, and reporting it."""
