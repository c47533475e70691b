"""The house and the agents as programs of their own, on separate machines."""
