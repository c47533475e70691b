"""A member's side of steering its devices during the day."""
