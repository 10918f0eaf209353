"""The HTML pages, and the drawing of figures for them and for the screen."""
