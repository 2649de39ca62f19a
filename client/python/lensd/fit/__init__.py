"""lensd-fit: from a LENSTOOL parameter file to a posterior, a best model and pictures."""
