"""The papers' studies, repeated beside their figures."""
