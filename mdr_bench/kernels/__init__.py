"""Arrays in, arrays out. Nothing here checks its input: the floors above do."""
