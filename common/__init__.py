"""What agents and the house both speak."""
