"""The one training loop, which every objective shares."""
