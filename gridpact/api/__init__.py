"""What stands behind the names that `gridpact` exports."""
