"""Echo filters, and how they are found."""
