"""From a table's cells to the stretch of time that each row covers."""
