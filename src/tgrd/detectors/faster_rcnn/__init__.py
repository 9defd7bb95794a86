"""Faster R-CNN, with its proposal network and its pooling."""
