"""Meshes, finite elements and eigenpairs: the only package that imports scikit-fem."""
