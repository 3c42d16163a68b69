"""The methods that solve the KKT conditions, one to a file."""
