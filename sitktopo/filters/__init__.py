"""The public filters: parameters, events and checks of input."""
