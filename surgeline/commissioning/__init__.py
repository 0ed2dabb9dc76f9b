"""From a lab's files to a config: data sheets, compressor maps, identification and tuning."""
