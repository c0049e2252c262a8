"""Tables, responses, weights and groups, read and checked once."""
