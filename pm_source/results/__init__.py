"""Fits and what is made of them: comparisons, plots, reports and files."""
