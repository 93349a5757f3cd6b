"""The kinds of loss, each a `Loss`."""
