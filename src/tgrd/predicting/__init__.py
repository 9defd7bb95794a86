"""What `tgrd predict` does: find its inputs, run a model on them, and write results and drawings."""
