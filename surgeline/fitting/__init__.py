"""From a lab's files to a model: compressor maps, and plant parameters from a run."""
