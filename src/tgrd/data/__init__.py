"""One dataset type, and the batches out of it."""
