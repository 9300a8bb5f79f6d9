"""From files, arrays and catalogues to pixels in physical units, at the places asked for."""
