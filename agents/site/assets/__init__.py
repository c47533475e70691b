"""One module a kind of asset. `agents.site.file.Site` lists them."""
