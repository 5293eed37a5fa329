"""Charts and HTML tables of plain values, for the report, the commands and notebooks.

Matplotlib is slow to import, so a report does without it. Import `figure`, `scales`, `curves` and
`spectrum` only where a figure is asked for.
"""
