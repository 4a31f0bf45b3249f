"""Goals and members, posed on the controls."""
