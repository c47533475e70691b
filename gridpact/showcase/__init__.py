"""`gridpact live-demo`: the real house and agents, with a broker and simulated homes on a fast clock."""
