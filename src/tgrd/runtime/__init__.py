"""Where a run happens: its device, precision and processes."""
