"""The command line. Each file parses the arguments of a few commands and prints their results."""
