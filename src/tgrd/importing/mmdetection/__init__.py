"""MMDetection's checkpoints of RetinaNet, FCOS, Faster R-CNN and GFL with a ResNet and an FPN."""
