"""One module a kind of asset. `agents.site.Site` lists them."""
