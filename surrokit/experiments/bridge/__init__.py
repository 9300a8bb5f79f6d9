"""Bridge functions, with past experiments as instruments (Bibaut, Kallus, Ejdemyr and Zhao)."""
