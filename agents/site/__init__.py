"""A member's site: its file, its assets, and its best schedule for given trades."""
