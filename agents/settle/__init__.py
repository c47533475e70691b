"""A member's side of settling a day on its meter."""
