"""Figures and the HTML report, drawn from a saved result alone.

The module named after a result's kind gives that problem's content; `page` adds what all reports share.
"""
