"""Telling people what happened: causes of failure, and traces."""
