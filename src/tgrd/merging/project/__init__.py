"""The DVC project of a merge: its parameters, its pipeline, its stages, and running them."""
