"""The BPF programs and their maps. The only package that imports bcc."""
