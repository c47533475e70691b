"""The house as a program: its socket, its ledger, its status page and its calendar."""
