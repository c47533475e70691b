"""Clearing every day of a range, to see what trading would have been worth."""
