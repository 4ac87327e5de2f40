"""The Matérn term."""
