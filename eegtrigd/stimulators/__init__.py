"""The stimulators whose intensity the daemon sets: a shared driver, and a file for each make."""
