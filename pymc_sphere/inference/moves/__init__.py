"""The moves of which a sweep is made, each an update of some variables."""
