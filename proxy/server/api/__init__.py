"""The control routes, a group to a module. `control.py` admits a request and picks its route."""
