"""Convergence, evidence and warnings."""
