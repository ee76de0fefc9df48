"""What runs in Python around a solve: checks of arguments, the display of progress, and batches in chunks."""
