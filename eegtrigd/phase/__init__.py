"""The true phase, spectra and circular statistics."""
