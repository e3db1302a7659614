"""Tables and text, safe to show in a terminal, in Markdown or in a spreadsheet."""
