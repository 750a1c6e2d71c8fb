"""Tables as plain text, LaTeX, HTML, CSV and Excel."""
