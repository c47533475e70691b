"""The house's side of the live market."""
