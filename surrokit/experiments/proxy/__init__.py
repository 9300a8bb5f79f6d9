"""Proxy metrics: from effects on surrogates to the outcome's (Bibaut, Chou, Ejdemyr and Kallus)."""
