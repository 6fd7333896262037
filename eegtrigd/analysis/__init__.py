"""After the fact: session folders, replay, statistics, MEPs, the report."""
