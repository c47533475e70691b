"""Sockets, files and logs, and what both services need to run for months."""
