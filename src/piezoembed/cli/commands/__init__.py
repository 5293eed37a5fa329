"""One module a command. Each imports its numerical code only when it runs."""
