"""The tables of a config file, each as a validated class. They do not depend on any plant. Values are held in SI."""
