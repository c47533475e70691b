"""The market's public terms: the community file, slots, links, sharing rules, gates and ADMM."""
