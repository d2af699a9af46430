"""Exact solutions. They read a model's settings and share no dynamics code with its simulator."""
