"""Grafting: the first model is kept, and each other model teaches a branch on its feature maps."""
