"""A whole community on one machine, in processes or in one thread."""
