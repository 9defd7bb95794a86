"""One dataset type, the readers into it, and the batches out of it."""
