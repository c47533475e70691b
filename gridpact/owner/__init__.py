"""The page that `gridpact agent --page` serves to the site's owner. It only reads."""
