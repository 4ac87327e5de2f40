"""Tests of isotropy on the sphere."""
