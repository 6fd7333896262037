"""The blocks of a session, with a file for each kind. `interface.py` says what a kind provides."""
