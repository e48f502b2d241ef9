"""Echo filters, how they are found, and the stages that follow one."""
