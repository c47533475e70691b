"""From a table's cells to numbers in the site file's units."""
