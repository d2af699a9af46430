"""What a model and a problem are made of. Nothing here compiles code or knows a particular model."""
