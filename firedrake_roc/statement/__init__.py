"""What the user's script says, in normal form, and whether it still says so."""
