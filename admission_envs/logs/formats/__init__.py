"""From lines to named cells of text. The known formats are declared in known.toml."""
