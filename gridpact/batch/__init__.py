"""Working through a range of days on many workers, and resuming: what studies and replays share."""
