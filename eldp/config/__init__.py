"""From TOML to the model, with errors that name file, key, value and remedy."""
