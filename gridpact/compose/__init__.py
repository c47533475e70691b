"""A community as a Docker Compose cluster: one container for the house and one for each member."""
