"""What an experiment writes: its folder, tables and charts."""
