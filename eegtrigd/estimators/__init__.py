"""The phase estimators, a file each, behind the interface in `interface.py`."""
