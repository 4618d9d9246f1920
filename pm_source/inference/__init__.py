"""Posteriors from arrays. Nothing here knows of a mesh or a file."""
