"""The cones that lifted kinks become, one to a file, behind the interface in `cone.py`."""
