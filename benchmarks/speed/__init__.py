"""Time and memory, and how they grow."""
