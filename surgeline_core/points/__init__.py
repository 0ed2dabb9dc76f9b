"""Points: where each tag is on the plant, and the conversion of its numbers to SI and back. No protocol is loaded."""
