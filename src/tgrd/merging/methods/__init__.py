"""The ways to merge. Each has the two functions of `job.Method`."""
