"""Choosing the method from what the images show, and telling what it will cost."""
