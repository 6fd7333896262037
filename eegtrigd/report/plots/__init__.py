"""The report's plots. Markers and dashes always repeat what colour shows."""
