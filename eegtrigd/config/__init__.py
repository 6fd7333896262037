"""The schema of a session's YAML file, and its loading."""
