"""What the trainings of all the methods share: batches, losses and learning rates."""
