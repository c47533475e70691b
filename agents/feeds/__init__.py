"""Feeds: series that are fetched from a provider, kept on disk, and forecast where they fail."""
