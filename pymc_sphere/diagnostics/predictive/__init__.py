"""The parts of `ps.check`: synthetic data, discrepancies, and the tests that compare them."""
