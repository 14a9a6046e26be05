"""What only the book needs: diagrams, checks of exercises, sliders, tables and recordings."""
