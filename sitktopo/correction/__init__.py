"""The one corrector that every method ends with."""
