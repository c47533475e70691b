"""After the day: a member's cost by its meter, and the month's statement."""
