"""The operator's screen: a page in the browser, and the small server between it and the daemon.

It is a client like any other, in a process of its own. `page/` is served as it is.
"""
