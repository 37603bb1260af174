"""Pictures. Nothing here loads matplotlib until it draws, and nothing needs a screen."""
