"""Ultralytics' YOLO models."""
