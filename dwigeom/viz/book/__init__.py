"""What only the book needs: diagrams, checks of exercises, set-up, tables and recordings."""
