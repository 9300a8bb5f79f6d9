"""Coverage from comfortable data down to where each method refuses."""
