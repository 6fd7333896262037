"""Arguments in, text out: a small file per command."""
