"""The control results that the manual gives. They are simulated from fixed seeds, so they do not depend on the host."""
