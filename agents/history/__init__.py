"""What a site's equipment has read, kept in the state folder in place of data files."""
