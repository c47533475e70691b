"""What the two sides say and sign: messages, phases, masks, agreements and keys."""
