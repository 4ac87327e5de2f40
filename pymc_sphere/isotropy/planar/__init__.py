"""Tests of isotropy on the plane."""
