"""What `invite`, `join`, `roster`, `check --key` and `init --meter` do."""
