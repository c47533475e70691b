"""Living through past days on forecasts, to see what members would really have paid."""
