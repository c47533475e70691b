"""One member's private side: its site, its two QPs and its state machine."""
