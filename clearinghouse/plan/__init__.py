"""The house's side of the day-ahead clearing. It does no I/O."""
