"""The covariance of true effects across experiments (Bibaut, Chou, Ejdemyr and Kallus)."""
