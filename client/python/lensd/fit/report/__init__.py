"""The files and pictures of a finished fit."""
