"""One module for each command, with a function of the same name. Each imports heavy libraries only when it runs."""
