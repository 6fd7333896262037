"""The compiled loop and its parts."""
