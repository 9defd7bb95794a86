"""Models made of other models, which keep their parts' own predictions."""
