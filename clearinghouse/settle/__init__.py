"""The house's side of settling a day on its meters."""
