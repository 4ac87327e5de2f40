"""Text tables and DataFrames."""
