"""What the emulator and the controller both stand on."""
