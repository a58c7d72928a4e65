"""A reader for each kind of file; `kinds` picks one."""
