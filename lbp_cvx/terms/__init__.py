"""One file for each kind of term, and the list of a table's terms."""
