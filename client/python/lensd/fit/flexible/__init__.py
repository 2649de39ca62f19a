"""Fits that allow for the mass that a model leaves out."""
