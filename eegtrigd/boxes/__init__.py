"""The trigger boxes, a file each."""
