"""The files that commands write for people to read: tables and plots. `style` has the one palette."""
