"""The passes that answer a request."""
