"""YOLO text labels, in Ultralytics' and Darknet's layouts."""
