"""Every caution and diagnostic of a remotely sensed outcome."""
