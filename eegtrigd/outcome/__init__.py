"""What a pulse really did: its artefact, its delay, whether it was delivered, and its MEP."""
