"""Readers for tables, formulas, outlines, meshes and model files."""
