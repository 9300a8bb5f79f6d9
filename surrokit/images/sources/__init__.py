"""From files, arrays and catalogues to pixels in physical units, on one grid."""
