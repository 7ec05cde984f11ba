"""The dashboard: its files in `static/`, and the private routes from which they get their figures."""
