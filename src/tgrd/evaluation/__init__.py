"""COCO box metrics, and running a detector over images."""
