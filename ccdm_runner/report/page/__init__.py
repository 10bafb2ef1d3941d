"""report.html: one page about a folder, made from its stored files alone.

`of_run`, `of_sweep`, `of_fit` and `of_check` each give the `Content` of what they know, as plain text. `writing` puts
the contents together, and the template escapes all of it.
"""
