"""Echo filters. A file here with a `build(layout, **settings)` function is a filter."""
