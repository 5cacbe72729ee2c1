"""From the cells of a `Table` to identifiers, numbers and features."""
