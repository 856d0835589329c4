"""Private: what only tables need: fields, columns, categories and layouts."""
