"""The public side: updates, stopping rule, the clearing's state machine and the ledger."""
