"""Reading panels and g-estimation, which dynamic effects and the surrogate index share."""
