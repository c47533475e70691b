"""What the stages share: attempts of masked rounds, and the search for a member that spoils them."""
