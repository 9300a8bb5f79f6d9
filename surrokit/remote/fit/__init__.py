"""The equations applied to a sample: by fold, stratum, period and repeat."""
