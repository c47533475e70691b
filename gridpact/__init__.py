"""Day-ahead energy trading between microgrids that keep their data to themselves."""
