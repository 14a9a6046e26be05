"""Time and memory, beside a literal form, another program or the release in the same run."""
