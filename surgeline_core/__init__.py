"""The code that the emulator and the controller share: units, tags, configs, plant models, files and OPC UA."""
