"""From files to requests, in three steps: `source` gives lines, `formats` named cells, and `fields` their meaning."""
