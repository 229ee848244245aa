"""Classification by kriging class indicators."""
